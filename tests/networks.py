"""Values for classes, fading, stale packets and sources, from a separate implementation."""

import json
from pathlib import Path

import exactchain as ec

CASES = {
    case["name"]: case
    for case in json.loads(Path(__file__).with_name("network_values.json").read_text("utf-8"))
}


def system(name):
    return ec.System.from_options(
        {key: value for key, value in CASES[name]["config"].items() if key != "theta"}
    )


def thresholds(name):
    return CASES[name]["config"]["theta"]
