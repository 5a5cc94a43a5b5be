import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement


@pytest.mark.parametrize(
    ("platform", "machine", "allowed"),
    [("darwin", "x86_64", ["0.62.1"]), ("darwin", "arm64", None), ("linux", "x86_64", None)],
)
def test_only_intel_macs_stay_with_their_last_numba_wheel(platform, machine, allowed):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    versions = every = ["0.62.1", "0.63.0"]
    for needed in map(Requirement, project["dependencies"]):
        applies = not needed.marker or needed.marker.evaluate(
            {"sys_platform": platform, "platform_machine": machine}
        )
        if needed.name == "numba" and applies:
            versions = list(needed.specifier.filter(versions))
    assert versions == (allowed or every)
