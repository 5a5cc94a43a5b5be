"""Classes, stale packets and sources in configs, flags and grids."""

import json

import pytest

import exactchain as ec
from exactchain.studies.study import Study
from tests.command import run

CONFIG = """channel = "rayleigh"
[classes.near]
devices = 2
capacity = 2
alpha = 0.3
eta = 0.2
[classes.Far]
U = 3
E = 1
load = 0.6
eta = "2/5"
gain-db = -3
"""
NETWORK = ec.Network(
    {
        "near": ec.DeviceClass(2, ec.Harvester(2, 0.3, 0.2)),
        "Far": ec.DeviceClass(3, ec.Harvester(1, 0.2, 0.4), -3),
    },
    "rayleigh",
)
MOVES = "[classes.a]\nU = 2\nmoves = [[[0.5, 0.25], [0.25, 0.25]], [[0.25, 0], [0, 0.5]]]\n"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "config").write_text(text)
        return tmp_path / "config"

    return save


def test_a_config_gives_the_network(saved):
    assert ec.System.from_options(ec.load_config(saved(CONFIG))) == NETWORK


def test_a_saved_result_gives_its_network_however_deep_its_moves_lie(saved):
    system = ec.System.from_options(ec.load_config(saved(MOVES))).to_dict()
    record = {"schema": 1, "varied": [], "baselines": {"given": {"system": system}}, "system": system}
    assert ec.load_config(saved(json.dumps(record))) == system


@pytest.mark.parametrize(
    "vary",
    ["[vary]\nFar.eta = [0.1, 0.5]", '[vary]\n"Far.ETA" = "0.1:0.5:2"', '[vary.Far]\neta = "0.1, 0.5"'],
)
def test_a_grid_names_the_option_of_a_class(vary, saved):
    config = ec.load_config(saved("near.policy = 'full'\n" + CONFIG + vary))
    study = Study.read("solve", None, config.pop("vary"), config)
    expected = [NETWORK.replace(**{"near.policy": "full", "Far.eta": eta}) for eta in (0.1, 0.5)]
    assert [study._system(index) for index in range(len(study))] == expected


def test_a_sweep_of_classes_has_one_name_however_it_is_spelt(saved):
    def identity(system, **held):
        return Study.read("solve", system, "Far.alpha=0.1,0.2", held).identity()

    config = ec.load_config(saved(CONFIG))
    assert identity(config) == identity(NETWORK) == identity(config, **{"Far.eta": 0.4})
    assert identity(config) != identity(config, **{"Far.gain_db": -4})


@pytest.mark.parametrize(
    ("config", "line", "words"),
    [
        (CONFIG, "solve --Far.eta 2", "`Far.eta` is a probability"),
        (CONFIG, "solve --Far.Gain-DB=x", "`Far.gain_db` must be a finite number"),
        (CONFIG, "solve --Far.etaa 1", "class 'Far', unknown option 'etaa'; did you mean eta?"),
        (CONFIG, "solve --far.eta 0.1", "far.eta names no class; the classes are near, Far"),
        (CONFIG, "solve --eta 0.1", "--eta stands outside `classes`"),
        (CONFIG, "sweep --vary far.eta=0.1,0.2", "far.eta names no class"),
        (CONFIG, "sweep --vary gain_db=1,2", "belongs to one of the classes"),
        (CONFIG, "sweep --vary Far.load=1 --vary Far.alpha=0.1", "`Far.alpha` and `Far.load`"),
        ("eta = 0.3\n" + CONFIG, "solve", "such as 'near', has its own"),
        (CONFIG + "theta = 5", "solve", "above the first [table]"),
        (CONFIG + "resend = [0.1, 0.2, 0.3]", "solve", "`Far.resend` has 3 entries"),
        (CONFIG + "[classes.near]\nU = 3", "solve", "'[classes.near]' gives a key twice"),
        (CONFIG + "[classes.x]", "solve", "`x.devices` is missing"),
        (MOVES + "values = [0, 1, 2]", "solve", "class 'a', "),
        (MOVES + "readings = [[[0.6, 0], [0, 0]], [[0, 0], [0, 0]]]", "solve", "class 'a', readings"),
    ],
)
def test_bad_input_names_the_class_and_the_key(config, line, words, saved):
    assert words in run(f"{line} --config '{saved(config)}'").refusal()
