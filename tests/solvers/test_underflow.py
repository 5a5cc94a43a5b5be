"""An age beyond a double is out of range. Only a system that never decodes has an infinite one."""

import math

import pytest

import exactchain as ec

EAGER = ec.MarkovDevice([[[1e-30]], [[1.0]]])


def alone(b, m):
    return (m.sum(axis=1) == 0) * 1.0


@pytest.mark.parametrize("method", ["auto", "chain", "projection", "approx"])
@pytest.mark.parametrize("devices", [12, 40])
def test_a_refresh_rate_that_underflows_is_not_never(devices, method):
    with pytest.raises(ec.AccuracyError, match="out of range"):
        ec.solve(ec.System(devices, EAGER, alone), method=method)


@pytest.mark.parametrize("ask", [ec.certify, ec.mean_field])
def test_nor_is_it_elsewhere(ask):
    with pytest.raises(ec.AccuracyError, match="out of range"):
        ask(ec.System(12, EAGER, alone))


def test_just_within_range_it_has_its_value():
    assert ec.solve(ec.System(9, EAGER, alone)).average_aoi == pytest.approx(1e240, rel=1e-9)


def test_a_channel_that_never_decodes_gives_an_infinite_age():
    found = ec.solve(ec.System(12, ec.Harvester(2, 0.3, 0.2), lambda b, m: 0.0))
    assert found.average_aoi == math.inf
    assert "takes each 0 from your channel as exact" in found.notes[0]
