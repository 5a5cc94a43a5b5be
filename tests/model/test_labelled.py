"""Frames, series and mappings are read as their labels mean, or refused."""

import numpy as np
import pandas as pd
import pytest

import exactchain as ec
from exactchain.studies.grid import read_axes

MOVES = [[[0.5, 0.25], [0.125, 0.625]], [[0.25, 0], [0.0625, 0.1875]]]
SYSTEM = ec.System(3, ec.Harvester(2, 0.2, 0.1))


@pytest.mark.parametrize(
    "policy",
    [
        pd.DataFrame([[0.3, 0.6]]),
        pd.DataFrame({"share": [0.3, 0.6]}),
        pd.Series({1: 0.3, 2: 0.6}),
        pd.Series({"level 9": 0.3, "level 10": 0.6}),
        pd.Series({"low": 0.3, "high": 0.6}),
    ],
)
def test_a_policy_is_its_values(policy):
    assert ec.Harvester(2, 0.1, 0.05, policy).policy == (0.3, 0.6)


@pytest.mark.parametrize("labels", [[2, 1], ["2", "1"], ["b2", "b1"], [2.0, 1.0]])
@pytest.mark.parametrize(
    "use",
    [
        lambda labels: ec.Harvester(2, 0.1, 0.1, pd.Series([0.6, 0.3], labels)),
        lambda labels: ec.Harvester(2, 0.1, 0.1, pd.DataFrame([[0.6, 0.3]], columns=labels)),
        lambda labels: ec.PartialHarvester(2, 0.1, 0.1, pd.DataFrame([[0.3, 0], [0.2, 0]], labels)),
        lambda labels: ec.PartialHarvester(2, 0.1, 0.1, pd.DataFrame([[0, 0], [0.2, 0]], columns=labels)),
        lambda labels: ec.MarkovDevice(pd.Series([[[0.3]], [[0.7]]], labels)),
        lambda labels: ec.MarkovDevice([[pd.Series([0.3, 0.7], labels), [0.5, 0.5]]]),
        lambda labels: ec.delivery_probability(ec.gallery.timer(3, 1), 1, pd.Series([2, 0], labels)),
        lambda labels: read_axes({"policy": pd.DataFrame([[0.6, 0.3]], columns=labels)}, ["policy"]),
        lambda labels: SYSTEM.replace(channel=lambda b, m: pd.Series([1, 0], labels)).channel(1, np.eye(2)),
    ],
)
def test_numbered_labels_out_of_order_are_refused(use, labels):
    with pytest.raises(ec.InputError, match="out of order"):
        use(labels)


@pytest.mark.parametrize("rows", [[[0.2, 0], [0.3, 0.5]], [[0.2, None], [0.3, 0.5]]])
@pytest.mark.parametrize("dtype", [float, "Float64", object])
def test_a_frame_is_a_spending_table(rows, dtype):
    frame = pd.DataFrame(rows, dtype=dtype)
    assert SYSTEM.replace(spending=frame).device.spending == ((0.2,), (0.3, 0.5))
    assert read_axes({"spending": [frame]}, ["spending"])["spending"][0][1] == [0.3, 0.5]


@pytest.mark.parametrize("values", [pd.DataFrame([[50, 100]]), pd.Series([50, 100], [7, 3])])
def test_thresholds_and_axes_are_their_values_whatever_the_labels(values):
    assert list(ec.solve(SYSTEM, theta=values, method="approx").avp) == [50, 100]
    assert read_axes({"devices": values}, ["devices"]) == {"devices": [50, 100]}


@pytest.mark.parametrize("policies", [[[0.3, 0.6]], [[0.3, 0.6], [0, 1]]])
def test_each_row_of_a_varied_frame_is_a_policy(policies):
    assert read_axes({"policy": pd.DataFrame(policies)}, ["policy"]) == {"policy": policies}


@pytest.mark.parametrize(
    ("index", "columns"), [(["sun", "cloud"],) * 2, ([0, 1], [0, 1]), ([0, 1], ["0", "1"])]
)
def test_moves_are_matched_by_label(index, columns):
    silent, sending = (pd.DataFrame(matrix, index, columns) for matrix in MOVES)
    assert ec.MarkovDevice([silent.iloc[:, ::-1], sending.iloc[::-1]]).moves.tolist() == MOVES


def test_moves_whose_labels_cannot_be_matched_are_refused():
    silent, sending = (pd.DataFrame(matrix, columns=["sun", "cloud"]) for matrix in MOVES)
    assert ec.MarkovDevice([silent, sending]).moves.tolist() == MOVES
    for other in (sending.iloc[:, ::-1], sending.rename(columns={"sun": "fog"})):
        with pytest.raises(ec.InputError, match="labels of moves"):
            ec.MarkovDevice([silent, other])


def test_the_weather_is_matched_by_name():
    eta = pd.Series({"cloud": 0.02, "sun": 0.3})
    assert ec.gallery.weather(eta=eta) == ec.gallery.weather(eta=(0.3, 0.02))


@pytest.mark.parametrize("key", ["policy", "spending", "moves", "theta"])
def test_a_mapping_is_refused(key):
    with pytest.raises(ec.InputError, match="in order"):
        ec.solve(SYSTEM, **{key: {0: 0.3, 1: 0.6}})
