"""A function from keywords to a system stands wherever a study takes a system."""

import functools

import numpy as np
import pytest

import exactchain as ec
from tests.sweep.test_runner import loopback_cluster


def aloha(p, n: int = 3):
    return ec.gallery.classical_aloha(n, p)


def age(p, n=3):
    return 0.5 + 1 / (p * (1 - p) ** (n - 1))


def ages(rows):
    return [row["average_aoi"] for row in rows]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_family_is_swept_over_its_keywords(workers):
    rows = ec.sweep(lambda p, n: aloha(p, n), {"n": [2, 5], "p": "0.1:0.3:3"}, workers=workers)
    assert [row["point"] for row in rows] == [{"n": n, "p": p} for n in (2, 5) for p in (0.1, 0.2, 0.3)]
    assert ages(rows) == pytest.approx([age(row["p"], row["n"]) for row in rows], rel=1e-9)


def test_a_family_runs_on_a_cluster(tmp_path):
    with loopback_cluster(tmp_path) as (address, _):
        rows = ec.sweep(lambda p: ec.gallery.classical_aloha(3, p), {"p": [0.2, 2]}, scheduler=address)
    assert (rows[0]["average_aoi"], rows[1]["failure_kind"]) == (pytest.approx(age(0.2)), "input")


def test_keywords_are_held_and_the_rest_change_the_system():
    rows = ec.sweep(aloha, "devices=2,4", p=0.25, theta=3, workers=1)
    assert ages(rows) == pytest.approx([age(0.25, 2), age(0.25, 4)])
    assert rows[0]["avp"] == pytest.approx({"3": (1 - 0.25 * 0.75) ** 2})
    assert ages(ec.sweep(functools.partial(aloha, n=7), "p=0.1", workers=1)) == pytest.approx([age(0.1, 7)])


def test_a_family_gets_its_values_as_they_were_given():
    seen = []

    def family(Mode, policy, wait: int, **more):
        seen.append((Mode, policy, wait, more))
        return aloha(0.5)

    ec.sweep(family, {"Mode": "Fast", "wait": "1:10:3:log", "index": [(1, 2)]}, policy="Greedy", workers=1)
    assert {each[2] for each in seen} == {1, 3, 10}
    assert {(*each[:2], each[3]["index"]) for each in seen} == {("Fast", "Greedy", (1, 2))}


def test_certify_takes_a_family_with_or_without_a_grid():
    assert ec.certify(aloha, p=0.2, n=4).exact.average_aoi == pytest.approx(age(0.2, 4))
    rows = ec.certify(aloha, vary={"p": [0.1, 0.2]}, tolerance=1e-6, workers=1)
    assert [row["verdict"] for row in rows] == ["within"] * 2


def test_a_point_at_which_the_family_fails_is_a_row():
    rows = ec.sweep(lambda n: aloha(1 / n, 2), {"n": [0, 2]}, workers=1)
    assert rows[0]["failure"].startswith("ZeroDivisionError")
    assert rows[1]["average_aoi"] == pytest.approx(age(0.5, 2))


def test_a_sweep_resumes_under_any_function_that_gives_the_same_systems(tmp_path):
    out, vary = tmp_path / "rows.jsonl", {"p": [0.1, 0.2, 0.3]}
    rows = ec.sweep(aloha, vary, out=out, workers=1)
    first = out.read_text().splitlines()[0].replace('"notes": [', '"kept": 1, "notes": [')
    out.write_text(first + "\n")
    resumed = ec.sweep(lambda p: ec.gallery.classical_aloha(3, p), vary, out=out, workers=1)
    assert resumed[0]["kept"] == 1 and resumed[1:] == rows[1:]


def crowded(p, most=100):
    return ec.System(200, aloha(p).device, lambda b, m: m.sum(axis=1) <= most)


@pytest.mark.parametrize(
    ("family", "edited"),
    [
        (aloha, lambda p: aloha(p, 4 if p > 0.0049 else 3)),
        (crowded, lambda p: crowded(p, 101)),
    ],
)
def test_rows_of_systems_that_the_family_no_longer_gives_are_not_reused(family, edited, tmp_path):
    out, vary = tmp_path / "rows.csv", {"p": np.linspace(0.001, 0.005, 5)}
    ec.sweep(family, vary, out=out, method="approx", workers=1)
    saved = out.read_bytes()
    with pytest.raises(ec.InputError, match="another study"):
        ec.sweep(edited, vary, out=out, method="approx", workers=1)
    assert out.read_bytes() == saved


@pytest.mark.parametrize(
    ("family", "vary", "words"),
    [
        (aloha, "n=2,3", "needs the keyword p"),
        (aloha, "pp=0.1", "did you mean p|the options are"),
        (aloha, "p=2,2", "is a probability"),
        (lambda p: None, "p=0.1", "must return a System"),
        (lambda seed=1: aloha(0.5), "seed=1,2", "both the family and the study"),
    ],
)
def test_refusals(family, vary, words):
    with pytest.raises(ec.InputError, match=words):
        ec.sweep(family, vary, workers=1)
