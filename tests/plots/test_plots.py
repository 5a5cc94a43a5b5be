"""The plots, on rows written out by hand where the test is about what is drawn."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import exactchain as ec
from exactchain.io import plots


@pytest.fixture
def ax():
    return plots.blank_axes()


def solved(age, avp=None, width=None, **point):
    error = {"average_aoi": {"half_width": width}, "avp": {}}
    system = {"devices": point.get("devices", 10)}
    return {"point": point, "system": system, "average_aoi": age, "avp": avp or {}, "error": error}


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_method_is_a_curve_that_needs_no_colour(ax):
    methods = ["chain", "projection", "approx", "paper", "simulate"]
    rows = [
        solved(load + i, method=method, load=load) for i, method in enumerate(methods) for load in (3, 1, 2)
    ]
    assert ec.plot_sweep(rows, ax=ax) is ax
    assert labels(ax) == methods
    assert ax.lines[1].get_xydata().tolist() == [[1, 2], [2, 3], [3, 4]]
    assert len({line.get_marker() for line in ax.lines}) == 5


def test_failed_and_infinite_points_leave_gaps(ax):
    rows = [
        solved("inf", load=0),
        solved(5, load=1),
        {"point": {"load": 2}, "failure": "no"},
        solved(7, load=3),
    ]
    np.testing.assert_equal(ec.plot_sweep(rows, ax=ax).lines[0].get_ydata(), [np.nan, 5, np.nan, 7])


def test_nothing_finite_is_said_in_the_picture(ax, tmp_path):
    ec.plot_sweep([solved("inf", load=1), solved("inf", load=2)], ax=ax)
    assert "no finite value" in ax.texts[0].get_text()
    plots.save(ax, tmp_path / "empty.png")


def test_an_error_that_shows_has_a_bar(ax):
    ec.plot_sweep([solved(10, width=1, load=1), solved(20, width=1e-9, load=2)], ax=ax)
    assert [bar.tolist() for bar in ax.collections[0].get_segments()] == [[[1, 9], [1, 11]]]


def test_an_error_with_no_limit_has_a_bar_across_the_panel(ax):
    ec.plot_sweep([solved(10, width="inf", load=1), solved(20, load=2)], ax=ax)
    (bar,) = ax.collections[0].get_segments()
    assert bar[0, 1] < ax.get_ylim()[0] < ax.get_ylim()[1] < bar[1, 1]


def test_axes_are_logarithmic_where_the_values_are(ax):
    ec.plot_sweep([solved(3 * u, devices=u) for u in (10, 100, 1000)], ax=ax)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    other = ec.plot_sweep([solved(100 + u, devices=u) for u in (1, 50, 100)], ax=plots.blank_axes())
    assert (other.get_xscale(), other.get_yscale()) == ("linear", "linear")


def test_two_numeric_options_make_a_heat_map_unless_an_axis_is_named(ax):
    rows = [
        solved(10 * load + eta, load=load, eta=eta) for load, eta in itertools.product((1, 2, 3), (0.5, 1))
    ]
    rows[0]["average_aoi"] = "inf"
    cells = ec.plot_sweep(rows, ax=ax).collections[0].get_array()
    assert cells.tolist() == [[None, 20.5, 30.5], [11, 21, 31]]
    assert labels(ec.plot_sweep(rows, ax=plots.blank_axes(), x="load")) == ["η = 0.5", "η = 1"]


def test_policies_are_categories(ax):
    ec.plot_sweep([solved(4, policy="always"), solved(3, policy=[0.0, 0.5])], ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["always", "(0, 0.5)"]


def test_thresholds_that_follow_the_devices_stay_one_curve(ax):
    rows = [solved(1, {str(2 * u): 0.5, str(5 * u): 0.1}, devices=u) for u in (10, 20)]
    assert labels(ec.plot_sweep(rows, "avp", ax)) == ["θ = 2 U", "θ = 5 U"]


def test_a_certificate_shows_the_worst_end_of_its_interval(ax):
    rows = [
        {"point": {"load": load}, "relative_error": {"average_aoi": ends}, "tolerance": 0.05}
        for load, ends in ((1, [-0.3, -0.2]), (2, [-0.01, 0.02]))
    ]
    ec.plot_sweep(rows, ax=ax)
    assert ax.lines[0].get_ydata().tolist() == [0.3, 0.02]
    assert labels(ax) == ["tolerance 0.05"]


def test_an_optimum_is_drawn_beside_its_baselines(ax):
    system = ec.System(4, ec.Harvester(2, 0.5, 0.3), "collision")
    rows = ec.optimize(system, vary="load=1,2", objective="throughput", method="approx", starts=1)
    assert labels(ec.plot_sweep(rows, ax=ax)) == ["optimised", "always", "full"]
    assert ax.get_ylabel().startswith("throughput")


def test_a_users_text_is_not_read_as_mathematics(ax, tmp_path):
    rows = [solved(load, channel=name, load=load) for name in (r"custom:$\oops$", "_b") for load in (1, 2)]
    plots.save(ec.plot_sweep(rows, ax=ax), tmp_path / "text.svg")
    assert labels(ax)[0] == r"custom:\$\oops\$"


@pytest.mark.parametrize("source", [{"theta": range(1, 30)}, {"distribution": 28}])
def test_the_age_of_classical_aloha_is_geometric(ax, source):
    ec.plot_age(ec.solve(ec.gallery.classical_aloha(2), **source), ax)
    theta, chance = ax.lines[0].get_data()
    assert list(theta) == list(range(1, 30))
    assert chance == pytest.approx(0.75 ** (theta - 1))


def test_the_path_is_the_sawtooth(ax):
    ec.plot_path(SimpleNamespace(path=np.array([4, 5, 1, 1, 2]), average_aoi=3), ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 4], [2, 6], [2, 1], [3, 2], [3, 1], [5, 3]]


def test_scaling_names_its_exponent(ax):
    rows = ec.scaling(ec.gallery.fig4(capacity=1, channel="collision"), vary={"devices": [2, 4, 8]})
    ec.plot_scaling(rows, "states", ax)
    assert ax.lines[0].get_xydata().tolist() == [[2, 8], [4, 16], [8, 32]]
    assert labels(ax) == ["∝ $U^{1.00}$"]


@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".PDF", b"%PDF"), (".svg", b"<?xml")])
def test_the_suffix_chooses_the_format(tmp_path, suffix, start):
    rows = [solved(5, load=1), solved(6, load=2)]
    first, second = (
        plots.save(ec.plot_sweep(rows, ax=plots.blank_axes()), tmp_path / f"{name}{suffix}") for name in "ab"
    )
    assert first.read_bytes().startswith(start)
    assert first.read_bytes() == second.read_bytes()
    assert b"Type3" not in first.read_bytes()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plots.check_path("picture.bmp"), "must end in"),
        (lambda: plots.check_path("no/such/folder/picture.png"), "doesn't exist"),
        (lambda: ec.plot_sweep([]), "no rows"),
        (lambda: ec.plot_sweep([solved(1, load=1)], "age"), "`metric`"),
        (lambda: ec.plot_sweep([solved(1, load=1)], "avp"), "`theta`"),
        (lambda: ec.plot_sweep([solved(1, load=1)], x="lod"), "did you mean load"),
        (lambda: ec.plot_age(ec.solve(ec.gallery.classical_aloha(2))), "`theta`"),
        (lambda: ec.plot_path(SimpleNamespace(path=None)), "no sample path"),
    ],
)
def test_what_cannot_be_drawn_is_named(call, words):
    with pytest.raises(ec.InputError, match=words):
        call()


def test_a_count_has_whole_ticks(ax):
    ec.plot_sweep([solved(age, capacity=age) for age in (1, 2, 3)], ax=ax)
    assert not (ax.get_xticks() % 1).any()


def test_a_spending_table_is_labelled_by_its_rows(ax):
    ec.plot_sweep([solved(1, spending=[[0.2], [0.3, 0.5]]), solved(2, spending=[[1.0], [0.0, 1.0]])], ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["(0.2; 0.3, 0.5)", "(1; 0, 1)"]


def test_scaling_at_one_size_is_drawn_against_what_varies(ax):
    rows = [solved(1, noise_db=noise) | {"iterations": count} for noise, count in ((-20.0, 9), (-25.0, 12))]
    ec.plot_scaling(rows, "iterations", ax)
    assert ax.lines[0].get_xydata().tolist() == [[-25, 12], [-20, 9]]
    assert ax.get_xscale() == "linear"
