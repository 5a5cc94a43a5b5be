"""Every method against a separate implementation, and against closed forms."""

import math

import pytest

import exactchain as ec
from tests import reference
from tests.oracle import harvesters

SMALL = [name for name, case in reference.CASES.items() if case["system"]["devices"] <= 200]
EXACT = [(name, "chain") for name in SMALL] + [(name, "auto") for name in reference.CASES]


def solved(name, model, method):
    expected = reference.CASES[name][model]
    result = ec.solve(reference.system(name), method=method, theta=list(expected.get("avp", ())))
    for metric in expected.keys() - {"avp"}:
        assert getattr(result, metric) == pytest.approx(expected[metric], rel=1e-8, abs=0)
    for theta, value in expected.get("avp", {}).items():
        assert result.avp[int(theta)] == pytest.approx(value, rel=1e-8, abs=0)
    return result, expected


@pytest.mark.parametrize(("name", "method"), [*EXACT, *((name, "projection") for name in SMALL)])
def test_exact_methods(name, method):
    result, expected = solved(name, "exact", method)
    for metric in expected.keys() - {"avp"}:
        width = getattr(result.error, metric).half_width
        assert (
            abs(getattr(result, metric) - expected[metric]) <= width + reference.OWN_ERROR * expected[metric]
        )
    for theta, value in expected["avp"].items():
        width = result.error.avp[int(theta)].half_width
        assert abs(result.avp[int(theta)] - value) <= width + reference.OWN_ERROR * value
    assert result.error.average_aoi.half_width <= 1e-9 * result.average_aoi
    assert method == "projection" or result.error.average_aoi.kind == "bound"


@pytest.mark.parametrize(
    ("name", "model"),
    [(name, m) for name, case in reference.CASES.items() for m in ("approx", "paper") if m in case],
)
def test_other_models_are_reproduced_and_labelled(name, model):
    result, _ = solved(name, model, model)
    assert (result.method, result.error.average_aoi.kind) == (model, "none")
    assert "approximation" in result.notes[0]


@pytest.mark.parametrize("method", ["chain", "projection", "approx", "paper"])
@pytest.mark.parametrize(("alpha", "eta", "noise_db"), [(0.3, 0.2, -20), (1e-4, 0.9, -24), (1, 0.5, -15)])
def test_one_device_has_its_closed_form(method, alpha, eta, noise_db):
    snr = 1 / (100 * 10 ** (noise_db / 10))
    dispersion = snr * (snr + 2) / (2 * (snr + 1) ** 2) * math.log2(math.e) ** 2
    w = math.erfc((0.8 - math.log2(1 + snr) / 2) * math.sqrt(100 / dispersion / 2)) / 2
    m, v = 1 / eta + 1 / alpha, (1 - eta) / eta**2 + (1 - alpha) / alpha**2
    result = ec.solve(harvesters(1, 1, alpha, eta, channel="no-capture", noise_db=noise_db), method=method)
    assert result.average_aoi == pytest.approx(1 + v / (2 * m) + m * (2 - w) / (2 * w), rel=1e-9)
    assert result.second_moment_inter_refresh == pytest.approx(v / w + m * m * (2 - w) / w**2, rel=1e-9)
    assert result.mean_peak_aoi == pytest.approx(1 + m / w, rel=1e-9)


@pytest.mark.parametrize("method", ["chain", "projection", "approx"])
@pytest.mark.parametrize(("devices", "p"), [(1, 0.3), (2, 0.5), (1000, 0.001)])
def test_classical_aloha_has_its_closed_form(method, devices, p):
    s = p * (1 - p) ** (devices - 1)
    result = ec.solve(
        ec.gallery.classical_aloha(devices, p), method=method, theta=[0.5, 7, 7.25, 600], distribution=3000
    )
    assert result.average_aoi == pytest.approx(0.5 + 1 / s, rel=1e-11)
    expected = {0.5: 1, 7: (1 - s) ** 6, 7.25: (1 - s) ** 6 * (1 - s / 4), 600: (1 - s) ** 599}
    assert result.avp == pytest.approx(expected, rel=1e-10, abs=0)
    assert result.distribution.tail == pytest.approx([(1 - s) ** y for y in range(3000)], abs=1e-12)
    assert result.distribution.pmf == pytest.approx([s * (1 - s) ** y for y in range(3000)], abs=1e-12)
