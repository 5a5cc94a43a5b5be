"""The examples in the docstrings run as they stand: each makes its own imports, in an empty folder."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

import enumerators
import exactchain


def examples(package):
    folder = Path(package.__file__).parent
    for path in sorted(folder.rglob("*.py")):
        if ">>> " in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(folder.parent).with_suffix("").parts)
            found = doctest.DocTestFinder().find(import_module(name.removesuffix(".__init__")), globs={})
            yield from (test for test in found if test.examples)


@pytest.mark.parametrize("test", [*examples(exactchain), *examples(enumerators)], ids=lambda test: test.name)
def test_example(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    test.globs["__name__"] = "example"
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(test, out=report.append).failed, "".join(report)
