"""A residual of exactly 0, or a tolerance that no double meets, ends in a value or a refusal."""

import pytest

import exactchain as ec
from tests.oracle import exact_metrics

SYSTEMS = [
    ec.System(3, ec.Harvester(1, 1, 0.5), ec.Collision()),
    ec.System(2, ec.Harvester(1, 0.9999999999, 1), lambda b, m: m.sum(axis=1) % 2),
    ec.System(1, ec.Harvester(1, 1, 0.5), ec.Collision()),
]


@pytest.mark.parametrize("method", ["auto", "chain", "projection"])
@pytest.mark.parametrize("rtol", [1e-9, 1e-14, 5e-324])
@pytest.mark.parametrize("system", SYSTEMS)
def test_the_value_is_within_its_bound_even_if_refused(system, rtol, method):
    try:
        found = ec.solve(system, rtol=rtol, method=method)
    except ec.AccuracyError as refusal:
        found = refusal.result
        assert rtol < 1e-9 or system is SYSTEMS[1]
    assert abs(found.average_aoi - exact_metrics(system)[0]) <= found.error.average_aoi.proven
