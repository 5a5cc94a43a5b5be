"""What a sweep costs beside a plain loop over `solve`, and what the other cores give."""

import pytest

import exactchain as ec
from tests import reference

SMALL = [load / 200 for load in range(1, 401)]
LARGE = [2.1 * step / 48 for step in range(1, 49)]


@pytest.mark.benchmark(group="sweep: 400 quick points")
@pytest.mark.parametrize("way", ["loop", "sweep", "sweep to csv"])
def test_quick_points(benchmark, tmp_path, way):
    system, path = ec.gallery.fig4(), tmp_path / "rows.csv"

    def ages():
        if way == "loop":
            return [ec.solve(system, load=load, method="approx").average_aoi for load in SMALL]
        path.unlink(missing_ok=True)
        rows = ec.sweep(
            system, {"load": SMALL}, method="approx", workers=1, out=path if "csv" in way else None
        )
        return [row["average_aoi"] for row in rows]

    found = benchmark.pedantic(ages, rounds=3, warmup_rounds=1)
    expected = reference.CASES["Fig. 4, always send"]["approx"]["average_aoi"]
    assert found[-1] == pytest.approx(expected, rel=1e-8)


@pytest.mark.benchmark(group="sweep: 48 points of Fig. 5")
@pytest.mark.parametrize("workers", [1, None], ids=["one core", "all cores"])
def test_large_points(benchmark, workers):
    system = reference.system("Fig. 5, capture")
    ec.solve(system)
    rows = benchmark.pedantic(ec.sweep, (system, {"load": LARGE}), {"workers": workers})
    expected = reference.CASES["Fig. 5, capture"]["exact"]["average_aoi"]
    assert rows[-1]["average_aoi"] == pytest.approx(expected, rel=1e-8)
