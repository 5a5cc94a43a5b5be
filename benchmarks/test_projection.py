"""The projection at Fig. 5's size and at a million devices, beside the approximation that it certifies."""

import pytest

import exactchain as ec
from benchmarks.cases import fastest, timed
from exactchain.studies.scaling.measure import measured
from tests import reference


@pytest.mark.benchmark(group="projection")
@pytest.mark.parametrize(
    ("name", "target", "proven"),
    [
        ("Fig. 5, no capture", 0.5, 1e-9),
        ("Fig. 5, capture", 3, 1e-5),
        ("Fig. 5, capture, always send", 3, 1e-5),
    ],
)
def test_fig5(benchmark, report, name, target, proven):
    case = reference.CASES[name]

    def solve(devices, method="projection"):
        loads = {"load": 1000 * case["system"]["alpha"], "energy_load": 5}
        return ec.solve(reference.system(name), devices=devices, method=method, theta_per_device=10, **loads)

    result, seconds = timed(benchmark, lambda: solve(1000))
    assert result.average_aoi == pytest.approx(case["exact"]["average_aoi"], rel=1e-9)
    assert result.avp[10_000] == pytest.approx(case["exact"]["avp"]["10000"], rel=1e-9)
    report(f"{name}: degree {result.stats['degree']}, with the AVP", seconds, "s", at_most=target)
    report(f"{name}: proven", result.error.average_aoi.proven / result.average_aoi, at_most=proven)
    report(f"{name}: peak memory", measured(lambda: solve(1000))[2] / 1e6, "MB", at_most=1000)
    million, longer = fastest(lambda: solve(10**6))
    approximation, shorter = fastest(lambda: solve(10**6, "approx"))
    assert million.average_aoi == pytest.approx(approximation.average_aoi, rel=1e-7)
    report(f"{name}: U = 1e6 over U = 1000", longer / seconds, "times", at_most=2)
    report(f"{name}: the approximation", shorter, "s")
