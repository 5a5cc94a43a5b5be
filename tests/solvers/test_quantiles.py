"""Quantiles of the age, and the energy metrics."""

import math

import pytest

import exactchain as ec
from tests.oracle import exact_metrics, harvesters

EXACT = ["auto", "chain", "projection"]


def geometric_quantile(success, level):
    """The AVP is (1 − s)^(θ − 1) at whole θ, and linear in between."""
    whole = math.floor(math.log1p(-level) / math.log1p(-success))
    return 1 + whole + (1 - math.exp(math.log1p(-level) - whole * math.log1p(-success))) / success


@pytest.mark.parametrize("method", EXACT)
def test_fig4(method):
    result = ec.solve(ec.gallery.fig4(), method=method, quantile=[0.5, 0.99])
    assert result.quantiles == pytest.approx({0.5: 279.67961, 0.99: 1849.1184}, rel=3e-8)
    for level, error in result.error.quantiles.items():
        assert error.kind == "bound"
        assert error.half_width < 1e-6 * result.quantiles[level]


@pytest.mark.parametrize("method", [*EXACT, "approx"])
@pytest.mark.parametrize(("devices", "p"), [(1, 0.9), (2, 0.5), (1000, 0.001), (3, 1e-7)])
def test_classical_aloha_has_logarithms(method, devices, p):
    levels, success = [0.01, 0.5, 0.99, 1 - 1e-9], p * (1 - p) ** (devices - 1)
    result = ec.solve(ec.gallery.classical_aloha(devices, p), method=method, quantile=levels)
    for level in levels:
        expected = geometric_quantile(success, level)
        assert result.quantiles[level] == pytest.approx(expected, rel=1e-9)
        if method in EXACT:
            error = result.error.quantiles[level].proven
            assert abs(result.quantiles[level] - expected) <= error + 1e-14 * expected


@pytest.mark.parametrize("options", [{"method": "chain"}, {"degree": 1}, {"degree": 2}, {"rtol": 0.01}])
def test_the_true_avp_crosses_the_level_within_the_proven_error(options):
    system = harvesters(5, 2, 0.3, 0.2, [0.5, 1], "capture", noise_db=-26)
    result = ec.solve(system, quantile=[0.1, 0.9], **options)

    def avp(theta):
        whole = math.floor(theta := max(theta, 1))
        below, above = exact_metrics(system, [whole, whole + 1], bits=100)[2].values()
        return below + (theta - whole) * (above - below)

    for level, found in result.quantiles.items():
        width = result.error.quantiles[level].proven
        assert avp(found + width) - 1e-15 <= 1 - level <= avp(found - width) + 1e-15


def aloha(devices, p):
    return ec.DeviceClass(devices, ec.gallery.classical_aloha(devices, p).device)


@pytest.mark.parametrize("method", ["auto", "chain", "projection", "approx"])
def test_a_network_has_the_quantiles_of_the_mixture(method):
    network = ec.Network({"busy": aloha(1, 0.5), "calm": aloha(3, 0.1)}, "collision")
    busy, calm = 0.5 * 0.9**3, 0.1 * 0.5 * 0.9**2
    level = 1 - ((1 - busy) ** 9 + 3 * (1 - calm) ** 9) / 4
    result = ec.solve(network, method=method, quantile=level)
    assert result.quantiles[level] == pytest.approx(10, rel=1e-9)
    assert result.classes["calm"].quantiles[level] == pytest.approx(geometric_quantile(calm, level), rel=1e-9)


def test_devices_that_are_never_heard_make_the_upper_quantiles_infinite():
    network = ec.Network({"heard": aloha(7, 0.1), "mute": aloha(3, 0)}, "collision")
    found = ec.solve(network, quantile=[0.35, 0.7, 0.9]).quantiles
    median = geometric_quantile(0.1 * 0.9**6, 0.5)
    assert found == pytest.approx({0.35: median, 0.7: math.inf, 0.9: math.inf}, rel=1e-9)


@pytest.mark.parametrize("keywords", [{"quantile": 0}, {"quantile": 1}, {"quantile": 0.5, "method": "paper"}])
def test_an_undefined_quantile_is_refused(keywords):
    with pytest.raises(ec.InputError, match="quantile"):
        ec.solve(ec.gallery.fig4(), **keywords)


@pytest.mark.parametrize("method", [*EXACT, "approx"])
@pytest.mark.parametrize("capacity", [1, 3])
def test_a_battery_that_is_sent_only_when_full_has_its_energy_metrics(method, capacity):
    devices, alpha, eta = 4, 0.25, 0.125
    # A cycle charges for E/η slots, idles at level E for 1/α − 1, and sends in one.
    idle = 1 / alpha - 1
    decoded = (1 - 1 / (capacity / eta + idle + 1)) ** (devices - 1)
    expected = {
        "decoded_share": decoded,
        "energy_per_update": capacity / decoded,
        "overflow_share": eta * idle / (capacity + eta * idle),
    }
    result = ec.solve(harvesters(devices, capacity, alpha, eta, "full"), method=method)
    for metric, value in expected.items():
        assert getattr(result, metric) == pytest.approx(value, rel=1e-12)
        if method in EXACT:
            assert (
                abs(getattr(result, metric) - value) <= getattr(result.error, metric).proven + 1e-15 * value
            )


def test_a_networks_energy_metrics_are_ratios_of_totals():
    result = ec.solve(ec.Network({"busy": aloha(1, 0.5), "calm": aloha(3, 0.1)}, "collision"))
    share = (0.5 * 0.9**3 + 3 * 0.1 * 0.5 * 0.9**2) / (0.5 + 3 * 0.1)
    assert (result.decoded_share, result.energy_per_update) == pytest.approx((share, 1 / share), rel=1e-12)
    assert result.overflow_share is None


def test_a_repeat_is_decoded_but_is_no_update():
    send, reading = 0.25, 0.125
    device = ec.MarkovDevice(
        [[[1 - send]], [[send]]], readings=[[[reading * (1 - send)]], [[reading * send]]]
    )
    result = ec.solve(ec.System(2, device, "collision"))
    interval = 1 / reading + 1 / (send * (1 - send)) - 1
    assert (result.decoded_share, result.energy_per_update) == pytest.approx(
        (1 - send, send * interval), 1e-9
    )


def test_a_device_that_never_sends_loses_all_its_harvest():
    result = ec.solve(harvesters(3, 2, 0, 0.5))
    assert (result.overflow_share, result.decoded_share, result.energy_per_update) == (1, None, None)
