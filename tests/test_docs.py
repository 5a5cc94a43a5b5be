"""The examples of the README and the manual run, and the manual names what the product has."""

import re
from pathlib import Path

import pytest

from exactchain.cli.app import COMMANDS
from exactchain.core import limits
from tests.command import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """Python blocks share a namespace. A TOML block headed `# name.toml` is saved as that file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, namespace = text_of(page), {"__name__": "example"}
    for block in BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))
            exec(compile(padding + code, str(page), "exec"), namespace)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code, encoding="utf-8")
        elif language == "sh":
            for line in re.findall(r"^exactchain (.*)", code.replace("\\\n", " "), re.MULTILINE):
                command, _, target = line.partition(" > ")
                outcome = run(command)
                assert outcome.status == 0, f"exactchain {line}\n{outcome.err}"
                if target:
                    Path(target.split()[0]).write_text(outcome.out, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!\w+:)([\w./-]+\.[a-z]+)(?:#[\w-]+)?\)", BLOCK.sub("", text_of(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_has_every_command_and_option(name):
    manual = text_of(ROOT / "docs" / "commands.md")
    flags = set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", run(f"{name} --help").out, re.MULTILINE))
    assert f"## {name}\n" in manual
    assert flags - set(re.findall(r"--[\w-]+", manual)) == set()


def test_the_manual_states_the_limits_on_input():
    manual = text_of(ROOT / "docs" / "limits.md")
    counts = {value for name, value in vars(limits).items() if name[0].isupper() and isinstance(value, int)}
    sizes = {
        limits.CONFIG_BYTES: f"{limits.CONFIG_BYTES >> 20} MB",
        limits.TOML_BYTES: f"{limits.TOML_BYTES >> 10} kB",
    }
    assert [count for count in counts if f" {sizes.get(count, f'{count:,}')} " not in manual] == []
