import re
from pathlib import Path

import exactchain.checks


def test_only_the_comparison_reaches_the_solvers():
    folder = Path(exactchain.checks.__file__).parent
    foreign = re.compile(r"^\s*(?:from|import) exactchain(?!\.model|\.checks|\.numerics\.jit)", re.MULTILINE)
    users = [path.name for path in folder.rglob("*.py") if foreign.search(path.read_text(encoding="utf-8"))]
    assert users == ["numerical.py"]
