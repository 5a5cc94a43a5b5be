import dataclasses
import json

import pytest
import scipy.sparse
import sympy

import enumerators
from tests import command

ONE = "-U 1 -E 1 --alpha 0.3 --eta 0.2 --channel collision"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: dataclasses.astuple(command.run(line))


def test_verify_prints_a_fraction_and_each_check(run):
    status, text, _ = run(f"verify {ONE}")
    assert status == 0 and "average AoI = 41/6" in text and "lumping" in text
    record = json.loads(run(f"verify {ONE} --json")[1])
    assert (record["schema"], record["ok"], record["average_aoi"]) == (1, True, "41/6")
    assert all(check["ok"] for check in record["checks"])


def test_verify_in_symbols_from_flags_or_a_config(run, tmp_path):
    status, text, _ = run("verify -U 1 -E 1 --alpha a --eta h")
    assert status == 0 and r"LaTeX: \frac" in text and "enter as symbols" in text
    (tmp_path / "one.toml").write_text(
        'devices = 1\ncapacity = 1\nload = "a"\neta = "h"\nchannel = "collision"'
    )
    formula = sympy.sympify(json.loads(run("verify --config one.toml --json")[1])["average_aoi"])
    assert formula.subs({"a": sympy.Rational(3, 10), "h": sympy.Rational(1, 5)}) == sympy.Rational(41, 6)


def test_a_failed_check_exits_1(run, monkeypatch):
    right = enumerators.flow_weight
    monkeypatch.setattr(enumerators, "flow_weight", lambda *arguments: right(*arguments) / 2)
    status, text, _ = run(f"verify {ONE} -U 2")
    assert status == 1 and "FAILED" in text


def test_simulate_repeats_under_its_printed_seed(run):
    status, text, _ = run(f"simulate {ONE} --slots 1e4 --theta 10")
    assert status == 0 and "95% confidence" in text
    assert run(f"simulate {ONE} --slots 1e4 --theta 10 --seed {text.split()[-1]}")[1] == text


def test_simulate_gives_a_path_and_a_picture(run, tmp_path):
    record = json.loads(run(f"simulate {ONE} --slots 1e4 --seed 1 --json --path 50")[1])
    assert (record["method"], record["seed"], len(record["path"])) == ("simulate", 1, 50)
    assert "path" not in json.loads(run(f"simulate {ONE} --slots 1e4 --json --plot age.png")[1])
    assert (tmp_path / "age.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_warns_of_a_short_run(run):
    status, text, warning = run(f"simulate {ONE} --slots 100 --json")
    assert status == 0 and "Too few refreshes" in warning
    assert json.loads(text)["error"]["average_aoi"]["half_width"] == "inf"


def test_export(run, tmp_path):
    status, text, _ = run(f"export {ONE} -U 3 --out z.npz --json")
    assert status == 0 and json.loads(text)["format"] == "npz"
    assert scipy.sparse.load_npz(tmp_path / "z.npz").shape == (12, 12)


def test_export_tags_a_class_of_a_config(run, tmp_path):
    device = {"devices": 1, "alpha": 0.3, "eta": 0.2}
    classes = {"far": device | {"capacity": 1}, "Far": device | {"capacity": 2}}
    (tmp_path / "two.json").write_text(json.dumps({"classes": classes}))
    assert run("export --config two.json --tagged Far --out z.mtx")[0] == 0
    assert '"tagged": "Far"' in (tmp_path / "z.mtx").read_text()


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("verify -U 30 -E 2 --load 2 --eta 0.05", 3, "the largest that would do"),
        ("verify -U 2 -E 1 --alpha a --load 1 --eta h", 2, "only one"),
        (f"simulate {ONE} --slots 1e15 --plot missing/age.png", 2, "--plot"),
        (f"simulate {ONE} --path 10", 2, "--json"),
        (f"export {ONE}", 2, "--out"),
        ("export -U 1000 -E 8 --load 2 --eta 0.005 --out z.mtx", 3, "4.6e20"),
    ],
)
def test_a_refusal_is_one_line(line, status, words, run):
    found, text, message = run(line)
    assert (found, text, message.count("\n")) == (status, "", 1) and words in message
