import csv
import random
import re
from fractions import Fraction

import pytest

from exactchain.io import files, summary, tables
from exactchain.model.results import Error


def solved(age, width, kind="bound", **more):
    error = {"kind": kind, "half_width": width, "proven": width}
    row = {"point": {"load": 1}, "method": "chain", "average_aoi": age, "avp": {}, "throughput": None}
    return row | {"error": {"average_aoi": error}} | more


def intervals(tex):
    def number(text):
        return Fraction(re.sub(r" \\times 10\^\{(.*)\}", r"e\1", text))

    return [(number(low), number(high)) for low, high in re.findall(r"\$\[(.*?), (.*?)\]", tex)]


def test_latex_rounds_every_interval_outward_and_no_further_than_its_digits():
    draw = random.Random(1)
    for _ in range(300):
        age = draw.choice([1.0, draw.uniform(1, 10)]) * 10 ** draw.randint(-60, 60)
        width = age * 10 ** draw.uniform(-20, -1)
        ends = sorted(draw.uniform(-1, 1) * 10 ** draw.randint(-12, 1) for _ in range(2))
        row = {
            "exact": solved(age, width),
            "approx": solved(age, None),
            "relative_error": {"average_aoi": ends},
        }
        (low, high), (least, most) = intervals(tables.rendered([row], ".tex"))
        assert low <= Fraction(age) - Fraction(width) and Fraction(age) + Fraction(width) <= high
        assert high - low <= 3 * width + 3e-6 * age
        assert ends[0] - abs(ends[0]) / 100 <= least <= ends[0]
        assert ends[1] <= most <= ends[1] + abs(ends[1]) / 100


def test_latex_marks_what_is_not_proven_and_shows_what_is_infinite():
    rows = [
        solved(2.5, 0.25, "estimate"),
        solved(2.5, 0.25, "confidence"),
        solved("inf", 0.0),
        solved(2.5, "inf"),
    ]
    tex = tables.rendered(rows, ".tex")
    for words in (
        "$[2.25, 2.75]^e$",
        "$[2.25, 2.75]^c$",
        r"& $\infty$ &",
        r"$[0, \infty]$",
        r"95\% confidence",
    ):
        assert words in tex


def test_text_stays_text_in_latex():
    row = {"point": {"channel": r"custom:<a_b> 5% \input{x} & $"}, "failure": "no\n\\end{document}"}
    tex = tables.rendered([row], ".tex")
    assert r"custom:$<$a\_b$>$ 5\% \textbackslash{}input\{x\} \& \$" in tex
    assert all(line.startswith("%") for line in tex.splitlines() if "document" in line)


def test_text_stays_text_in_a_spreadsheet():
    row = {
        "a": "=1+1",
        "b": "--alpha",
        "c": "@x",
        "d": "\t+1",
        "e": -20.0,
        "f": [0, 1],
        "g": 'x,"y"\nz',
        "h": "inf",
    }
    (cells,) = csv.DictReader(tables.rendered([row], ".csv").splitlines())
    assert list(cells.values()) == ["'=1+1", "'--alpha", "'@x", "'\t+1", "-20.0", "[0, 1]", 'x,"y" z', "inf"]


def test_thresholds_are_values_and_not_column_names():
    row = {
        "avp": {"30": 0.5, "2.5": 0.9},
        "error": {"avp": {"30": {"kind": "bound"}, "2.5": {"kind": "none"}}},
    }
    assert tables.flat(row) == {
        "theta": 30,
        "avp": 0.5,
        "theta_2": 2.5,
        "avp_2": 0.9,
        "error.avp.kind": "bound",
        "error.avp_2.kind": "none",
    }


def test_the_terminal_rounds_outward_too():
    assert str(summary.Interval(-0.12341, 0.12341)) == "[-0.124, 0.124]"
    assert str(summary.Metric(1 + 4.91e-12, Error.bound(1e-15))) == "1 ± 5e-12"


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(OSError, match=r"table\.csv"), files.replacing(path) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("table.csv", "old")]


def test_a_link_and_a_files_permissions_survive_a_write(tmp_path):
    path, link = tmp_path / "table.csv", tmp_path / "link.csv"
    path.touch(0o600)
    link.symlink_to(path)
    files.write_text(link, "new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)
