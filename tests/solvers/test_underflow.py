"""An age beyond a double is out of range. Only a system that never decodes has an infinite one."""

import math

import numpy as np
import pytest
from scipy.stats import binom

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


@pytest.mark.parametrize("rate", [0.03, 0.0438, 0.0445, 0.047])
def test_a_faint_packet_among_hundreds_of_senders_keeps_its_digits(rate):
    # A silent slot has a chance of 1e-108, and that times w would underflow.
    channel = ec.Capture(noise_db=20, rate=rate)
    system, others = ec.System(2000, ec.Harvester(1, 0.25, 0.25), channel), np.arange(2000.0)
    sending = 1 / 8  # Once in the 4 slots of charging and the 4 of waiting for a reading.
    refreshes = sending * binom.pmf(others, 1999, sending) @ channel.decoding_probability(1, others, others)
    found = ec.solve(system, method="projection")
    assert found.average_aoi * refreshes == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize(
    ("capacity", "alpha", "eta"), [(3, 1e-248, 0.05), (1, 1e-236, 1e-13), (1, 4e-11, 5e-233)]
)
def test_the_projection_takes_sends_so_rare_that_their_powers_overflow(capacity, alpha, eta):
    # No two packets ever meet, each is decoded, and the wait is geometric.
    system, wait = (
        ec.System(10, ec.Harvester(capacity, alpha, eta), ec.Capture(noise_db=-40)),
        1 / min(alpha, eta),
    )
    found = ec.solve(system, method="projection", theta=wait)
    assert found.average_aoi == pytest.approx(wait, rel=1e-12)
    assert list(found.avp.values()) == pytest.approx([math.exp(-1)], rel=1e-11)
