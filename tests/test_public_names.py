"""Each public name is a promise, so each loads and is in the manual."""

from pathlib import Path

import pytest

import enumerators
import exactchain as ec

MANUAL = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("package", [ec, enumerators], ids=lambda package: package.__name__)
def test_every_public_name_loads_and_is_documented(package):
    assert [name for name in package.__all__ if not hasattr(package, name)] == []
    assert [name for name in package.__all__ if f"`{name}" not in MANUAL and f"\n{name}(" not in MANUAL] == []


def test_no_name_loads_without_being_public():
    assert {name for names in ec._MODULES.values() for name in names} <= set(ec.__all__)
