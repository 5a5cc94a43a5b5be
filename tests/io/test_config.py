import json

import pytest

import exactchain as ec
from exactchain.core import limits

SYSTEM = ec.System(30, ec.Harvester(2, 2 / 30, 0.05, (0.5, 1)), ec.NoCapture(noise_db=-21))
TOML = """devices = 30
capacity = 2
load = 2
eta = 0.05  # a comment with [brackets, 1/2 and "quotes
policy = [0.5, 1]
channel = "no-capture"
noise_db = -21
"""
JSON = (
    '{"devices": 30, "capacity": 2, "load": 2, "eta": 0.05,\n'
    '"policy": [0.5, 1], "channel": "no-capture", "noise_db": -21}'
)


@pytest.fixture
def load(tmp_path):
    def load(content, encoding="utf-8"):
        path = tmp_path / "config.txt"
        path.write_bytes(content.encode(encoding))
        return ec.load_config(path)

    return load


@pytest.mark.parametrize("text", [TOML, JSON], ids=["toml", "json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"], ids=repr)
def test_any_encoding_and_line_end(load, text, encoding, newline):
    assert ec.System.from_options(load(text.replace("\n", newline), encoding)) == SYSTEM


@pytest.mark.parametrize("text", [TOML, JSON], ids=["toml", "json"])
@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        ("noise_db", "Noise-DB"),
        ("noise_db", "noiseDb"),
        ("devices", "U"),
        ("30", '"30"'),
        ("30", "3e1"),
        ("30", "30.0"),
        ("0.05", '"1/20"'),
        ("0.05", "1/20"),
        ("0.05", ".05"),
        ("-21", '"−21"'),
        ("-21", "−21"),
        (" -21", "\xa0-21"),
        ("[0.5, 1]", '"0.5 1"'),
        ("[0.5, 1]", '"(0.5, 1)"'),
        ("[0.5, 1]", "[0, 1/2, 1,]"),
        ("no-capture", "No_Capture"),
    ],
)
def test_other_spellings(load, text, plain, typed):
    assert ec.System.from_options(load(text.replace(plain, typed))) == SYSTEM


@pytest.mark.parametrize(
    "text",
    [
        f"```toml\n{TOML}```\n",
        f"// saved by hand\n{JSON[:-1]}, // the last\n}}",
        f"[system]\n{TOML}",
        f"[{JSON}]",
        JSON.replace("{", '{"alpha": null, '),
    ],
)
def test_other_layouts(load, text):
    assert ec.System.from_options(load(text)) == SYSTEM


def test_a_windows_code_page_in_a_comment(load):
    assert ec.System.from_options(load("# Lázaro\n" + TOML, "cp1252")) == SYSTEM


def test_text_inside_quotes_is_left_alone(load):
    assert load('{"out": "runs//1/2,].csv"}') == {"out": "runs//1/2,].csv"}
    assert load("out = 'a/1/2 .5.csv'") == {"out": "a/1/2 .5.csv"}


@pytest.mark.parametrize(
    "system",
    [SYSTEM, ec.gallery.weather(), ec.gallery.fig4(spending="0.2;0.3,0.5", channel="capture-no-sic")],
)
def test_a_systems_record_is_a_config(load, system):
    assert ec.System.from_options(load(json.dumps(system.to_dict()))) == system


@pytest.mark.parametrize("study", ["solve", "certify"])
def test_a_whole_result_gives_its_system_and_thresholds(load, study):
    config = load(json.dumps(getattr(ec, study)(SYSTEM, theta=[100, 2.5]).to_dict()))
    assert config.pop("theta") == ["100", "2.5"]
    assert ec.System.from_options(config) == SYSTEM


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TOML + "polcy = 1", "unknown option 'polcy'; did you mean policy"),
        (TOML + "eta = 0.1", "'eta = 0.1' gives a key twice"),
        (TOML + "ETA = 0.1", "eta is given twice"),
        (JSON.replace("{", '{"eta": 0.1, '), "'eta' is given twice"),
        ("eta = 0.1\n[system]\n" + TOML, "eta is given twice"),
        (TOML + "alpha = 0.1", "`alpha` and `load`"),
        (TOML.replace("0.05", "0,05"), "line 4.*with a point"),
        (TOML.replace("[0.5, 1]", '"0,5 1,0"'), "decimal commas"),
        (TOML.replace("0.05", "1e-400"), "`eta` .* beyond a double"),
        (JSON.replace("0.05", "NaN"), "`eta` must be a finite number"),
        (TOML.replace("= 30", "= true"), "`devices` must be a number"),
        (TOML.replace("= 30", "= " + "9" * 5000), "not valid TOML"),
        (TOML + "prove = 'maybe'", "prove must be true or false"),
        (JSON[:-5], "not valid JSON"),
        (" \n", "is empty"),
        ("[1, 2]", "one set of options"),
        ('{"schema": 1, "rows": []}', "whole grid"),
        ('{"schema": 99, "system": {}}', "upgrade"),
        ('{"moves": ' + "[" * 13 + "]" * 13 + "}", "nested past the limit of 12"),
        ("a = " + "[" * 100_000, "nested past the limit"),
        ("a." * 100_000 + "b = 1", "nested past the limit"),
        ("#" * (limits.TOML_BYTES + 1), "limit of 512 kB for TOML"),
        (" " * limits.CONFIG_BYTES + JSON, "limit of 8 MB"),
    ],
    ids=lambda value: value[-30:],
)
def test_refusals_name_the_cause(load, text, words):
    with pytest.raises(ec.InputError, match=words) as caught:
        ec.System.from_options(load(text))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["absent.toml", "."])
def test_a_path_that_is_no_file(tmp_path, name):
    with pytest.raises(ec.InputError, match=r"`config` .*give a TOML or JSON file"):
        ec.load_config(tmp_path / name)
