import json

import pytest

from tests.command import run

SYSTEM = "-U 4 -E 2 --load 2 --eta 0.3 --channel collision"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_optimize_prints_a_policy_that_solve_takes(tmp_path):
    line = f"optimize {SYSTEM} --theta 10 --starts 2"
    record = run(f"{line} --json --out best.json --plot best.png").json
    assert list(record["baselines"]) == ["always", "full"]
    assert json.loads((tmp_path / "best.json").read_text()) == record
    assert (tmp_path / "best.png").read_bytes().startswith(b"\x89PNG")
    (headline,) = (text for text in run(line).out.splitlines() if text.startswith("best policy"))
    again = run(f"solve {SYSTEM} --policy {headline.split()[-1]} --json").json
    assert again["average_aoi"] == pytest.approx(record["result"]["average_aoi"], rel=1e-6)


def test_optimize_takes_a_spending_table():
    outcome = run(f"optimize {SYSTEM} --spending '1;0,1' --method approx --starts 2")
    assert "best spending table found" in outcome.out


def test_optimize_runs_along_a_curve(tmp_path):
    line = "optimize -U 4 -E 2 --eta 0.3 --vary load=1:3:3 --objective throughput --starts 2 --workers 1"
    rows = run(f"{line} --json --out best.csv --plot best.svg").json["rows"]
    assert [(row["point"]["load"], len(row["policy"])) for row in rows] == [(1, 2), (2, 2), (3, 2)]
    assert "throughput" in (tmp_path / "best.svg").read_text()


def test_scaling_prints_sizes_exponents_and_what_it_skipped(tmp_path):
    line = "scaling -E 2 --load 2 --eta 0.05 --channel collision --vary devices=4,8,16,1e6"
    outcome = run(f"{line} --out cost.tex --plot cost.pdf")
    assert outcome.status == 0
    assert "devices=1000000: skipped" in outcome.out
    assert "in devices" in outcome.out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cost.pdf", "cost.tex"]
    assert "& peak memory " in (tmp_path / "cost.tex").read_text()
    record = run(f"{line} --json").json
    assert [row["states"] for row in record["rows"]] == [60, 216, 816, 3_000_003_000_000]
    assert {"states", "peak_memory"} <= {fit["quantity"] for fit in record["exponents"]}


def test_reproduce_names_its_files(tmp_path):
    record = run("reproduce fig4 -U 3 --points 1 --slots 1e3 --out here --plot extra.svg --json").json
    assert len(record["rows"]) == 8
    assert [(tmp_path / name).exists() for name in record["files"]] == [True] * 4


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"optimize {SYSTEM} --plot best.doc", "--plot"),
        (f"optimize {SYSTEM} --workers 2", "--vary"),
        (f"optimize {SYSTEM} --method paper --plot best.png", "no age distribution"),
        (f"optimize {SYSTEM} --vary eta=.1,.2 --objective avp", "threshold"),
        ("scaling -E 2 --load 2 --eta 0.1", "--devices"),
        ("reproduce fig3", "fig4, fig5"),
        ("reproduce fig4 --eta 2 --out here", "--eta"),
    ],
)
def test_bad_input_is_one_line_and_leaves_no_file(line, words, tmp_path):
    assert words in run(line).refusal()
    assert not list(tmp_path.iterdir())
