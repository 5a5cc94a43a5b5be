"""Values from a separate implementation, printed to 12 digits and good to about 1e-10, relative."""

import json
from pathlib import Path

import exactchain as ec

CASES = {
    case["name"]: case for case in json.loads(Path(__file__).with_name("reference_values.json").read_text())
}
OWN_ERROR = 1e-10


def system(name):
    return ec.System.from_options(CASES[name]["system"])
