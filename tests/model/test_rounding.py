"""Each number is allowed the rounding of its own type, and rounded print is allowed on request."""

import json

import numpy as np
import pytest

import exactchain as ec
from tests.command import run

OVER, UNDER = 1.0000000000000002, 1 - 0.9 - 0.1
MOVES = np.array([[[0.6, 0.1], [0.1, 0.2]], [[0.3, 0], [0.7, 0]]])
PRINTED = [[[0.333]], [[0.333]], [[0.333]]]


def test_rounding_outside_the_range_is_the_end_of_the_range():
    assert ec.Harvester(2, OVER, 0.5, [UNDER, repr(OVER)]) == ec.Harvester(2, 1, 0.5, [0, 1])
    assert ec.MarkovDevice([[[UNDER]], [[OVER]]]).moves.ravel().tolist() == [0, 1]
    assert ec.gallery.fig4(devices=2, load=2 * OVER).device.alpha == 1
    channel = ec.gallery.fig4(channel=lambda b, m: np.where(m.any(axis=1), UNDER, OVER)).channel
    assert channel(1, [[0, 0], [1, 0]]).tolist() == [1, 0]


@pytest.mark.parametrize("value", [1 + 1e-12, -1e-12, "-1e-20", np.float32(1.00001), 1 + 2.0**-23])
def test_more_than_rounding_is_refused(value):
    with pytest.raises(ec.InputError, match="from 0 to 1"):
        ec.Harvester(1, value, 0.5)


def test_a_grid_keeps_the_rounding_of_its_type():
    values = [OVER, np.float32(1 + 2.0**-23)]
    rows = ec.sweep(ec.gallery.fig4(), {"eta": values}, method="approx", workers=1)
    assert [row["system"]["eta"] for row in rows] == [1, 1]
    assert not any("failure" in row for row in rows)


def test_float32_tables_are_taken_and_read_back():
    markov = ec.System(3, ec.MarkovDevice(MOVES.astype(np.float32)))
    assert markov.device.moves == pytest.approx(MOVES, abs=1e-7)
    partial = ec.gallery.fig4(spending=np.float32([[1, 0], [0.2, 0.8]]))
    assert partial.device.spending[1] == pytest.approx((0.2, 0.8), abs=1e-7)
    for system in (markov, partial):
        assert ec.System.from_options(json.loads(json.dumps(system.to_dict()))) == system


def test_normalize_gives_the_fractions_that_were_printed():
    assert ec.MarkovDevice(PRINTED, normalize=True) == ec.MarkovDevice([[["1/3"]]] * 3)
    assert ec.MarkovDevice(100 * MOVES, normalize=True).moves == pytest.approx(MOVES, abs=1e-15)


@pytest.mark.parametrize(("key", "flag"), [("normalize = true", ""), ("", "--normalize")])
def test_normalize_is_a_key_and_a_flag(tmp_path, key, flag):
    (tmp_path / "c.toml").write_text(f"devices = 2\nchannel = 'collision'\nmoves = {PRINTED}\n{key}")
    record = run(f"solve --config {(tmp_path / 'c.toml').as_posix()} {flag} --json").json
    assert record["average_aoi"] == pytest.approx(0.5 + 1 / (2 / 3 * 1 / 3), rel=1e-12)


@pytest.mark.parametrize(
    ("moves", "normalize", "words"),
    [
        (PRINTED, False, "sum to 0.999.*normalize"),
        (100 * MOVES, False, "percent"),
        (MOVES.transpose(0, 2, 1), False, "transposed"),
        (100 * MOVES.transpose(0, 2, 1), True, "transposed"),
        (MOVES[:1], True, "state 1 sum to 0.3: make them sum to 1"),
        ([[[0.0]]], True, "sum to 0"),
    ],
)
def test_rows_that_do_not_sum_to_one_get_their_likely_cause(moves, normalize, words):
    with pytest.raises(ec.InputError, match=words):
        ec.MarkovDevice(moves, normalize=normalize)
