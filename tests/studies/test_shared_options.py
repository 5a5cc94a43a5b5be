"""`quantile` and `max_seconds` reach the solves of every command that has them."""

import json
import math

import pytest

from exactchain.core import deadline
from tests.command import run

# With α = η = 1 a lone device is decoded in every second slot, so its age is uniform on [1, 3].
LONE = "-U 1 -E 1 --alpha 1 --eta 1 --channel collision --json"
COMMANDS = {
    "solve": lambda found: found,
    "certify": lambda found: found["exact"],
    "sweep --vary eta=1 --workers 1": lambda found: found["rows"][0],
    "optimize --starts 1": lambda found: found["result"],
    "dimension --largest rate=1:2 --channel no-capture --noise-db -90 --require aoi<=3": lambda found: found[
        "result"
    ],
    "tradeoff --points 2 --starts 1 --workers 1": lambda found: found["rows"][0]["result"],
}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_command_gives_quantiles_within_a_time_limit(command, monkeypatch):
    limits, within = set(), deadline.within
    monkeypatch.setattr(
        deadline, "within", lambda seconds, **more: limits.add(seconds) or within(seconds, **more)
    )
    name, _, flags = command.partition(" ")
    outcome = run(f"{name} {LONE} {flags} --quantile 0.75 --max-seconds 77")
    assert outcome.status == 0, outcome.err
    assert COMMANDS[command](json.loads(outcome.out))["quantiles"]["0.75"] == pytest.approx(2.5, rel=1e-6)
    assert 77 in limits and math.inf not in limits
