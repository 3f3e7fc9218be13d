import csv
from pathlib import Path

import numpy as np
import pytest

from nisme_jax.errors import InputError
from nisme_jax.io.config import load_config
from nisme_jax.model.modes import requested_modes

CONFIGS = Path(__file__).parents[3] / "configs"
TEXT = """version = 1
[model]  # température
kind = "linear"
time = "discrete"
states = ["x"]
inputs = ["u"]
outputs = ["y", "é"]
A = [[0.9]]
C = [[1], [2]]
[noise]
process = 1
measurement = [0.1, 0.2]
[initial]
mean = [3]
covariance = [[2]]
[[attack]]
sensor = "y"
[[attack]]
name = "push"
G = [1]
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "plant.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "plant.toml"


def test_values_reach_the_problem(path):
    problem = load_config(path).problem
    assert problem.model.params["C"].tolist() == [[1], [2]] and not problem.model.params["B"].any()
    assert problem.noise.measurement.tolist() == [0.1, 0.2] and problem.initial.mean.tolist() == [3]
    assert [channel.name for channel in problem.channels] == ["y", "push"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_saved_on_windows(path, encoding):
    expected = load_config(path).document
    path.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load_config(path).document == expected


def test_overrides(path):
    config = load_config(
        path,
        [
            "decision.rule=paper",
            "decision.floor = 1e-3",
            "decision.confidence=.9",
            'bank.modes=[[], ["y"]]',
            "attack.push.scale=2",
            "attack.1.min_size=0.5",
            "bank.max_attacked=1",
            "bank.max_attacked=",
            "simulation.duration=4",
            "simulation.rows=7",
            "simulation.inputs.u=2",
            'trace.columns."é"=Level (m)',
            "trace.columns.y={scale = 2}",
            "trace.missing=-999",
            "tune.holdout=0.1",
        ],
    )
    options, (y, push) = config.options, config.problem.channels
    assert (options.rule, options.floor, options.confidence) == ("paper", 1e-3, 0.9)
    assert options.modes == ((), ("y",)) and options.max_attacked is None
    assert (y.min_size, push.scale, config.tune.holdout) == (0.5, 2, 0.1)
    assert config.scenario.rows == 7 and config.scenario.inputs["u"][0].size == 2
    columns = config.trace_format.columns
    assert (columns["é"].source, columns["y"].scale) == ("Level (m)", 2)
    assert config.trace_format.missing == (-999,)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("noise.proces=1", "noise.proces is not a known key. Did you mean 'process'?"),
        ("desicion.rule=paper", "Did you mean 'decision'?"),
        ("decision.gains=exact", "It belongs in [bank]"),
        ("model.file=a.py", 'kind = "python"'),
        ("model.kind=liner", "Did you mean 'linear'?"),
        ("model.kind=", "model.kind is missing"),
        ("model.time=", "model.time is missing"),
        ("model.A=", "model.A is missing"),
        ("noise=", "noise.process is missing"),
        ("model.A=[[1, 2]]", "model.A has shape (1, 2)"),
        ('model.C=[[1], ["2"]]', "model.C holds '2' at entry 2, 1"),
        ("noise.process=true", "noise.process cannot be True. Give a number"),
        ("noise.process=nan", "noise.process holds NaN"),
        ("noise.process=2020-01-01", "noise.process cannot be"),
        ("bank.max_attacked=1.5", "a whole number"),
        ('bank.modes=[["psh"]]', "Did you mean 'push'?"),
        ("decision.rule=papr", "decision.rule cannot be 'papr'"),
        ("attack.2.scal=1", "[[attack]] number 2: attack.scal"),
        ("attack={sensor = 'y'}", "[[attack]]"),
        ("attack.3.scale=1", "from 1 to 2"),
        ("initial.mean={xx = 1}", "no state 'xx'"),
        ("trace.columns.yy=Y", "Did you mean 'y'?"),
        ("simulation.attack=[{names = ['q']}]", "no attack channel or switch 'q'"),
        ("simulation.inputs.u={shape = 'sin'}", "simulation.inputs.u: shape cannot be 'sin'"),
        ("tune.los=bank", "Did you mean 'loss'?"),
        ("version=2", "Upgrade"),
        ("version.major=1", "version is a value"),
        ("decision.rule", "KEY=VALUE"),
        ("decision.rule=", "no such key"),
    ],
)
def test_a_mistake_names_the_file_and_the_key(path, override, words):
    with pytest.raises(InputError) as error:
        load_config(path, [override])
    assert str(error.value).startswith(f"{path}: ") and words in str(error.value)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("kind = “linear”", "curly quotes"),
        ("kind = linear", "in quotes"),
        ('file = "C:\\Models\\a.py"', "use /"),
        ("process = 0,5", "decimal point"),
        ("process = .5", "both sides"),
    ],
)
def test_bad_syntax_gets_its_line_and_cure(path, line, words):
    path.write_text(f"version = 1\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"line 2.*{words}"):
        load_config(path)


def test_damaged_bytes_load_or_are_refused(path):
    random, refused = np.random.default_rng(0), 0
    for _ in range(150):
        data = bytearray(TEXT.encode())
        data[random.integers(len(data))] = random.integers(256)
        path.write_bytes(data)
        try:
            load_config(path)
        except InputError as error:
            refused += str(error).startswith(str(path))
    assert refused > 100


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="none.toml: cannot be read"):
        load_config(tmp_path / "none.toml")


def test_the_68_bus_configs_differ_only_in_bank_and_rule():
    full, *cases = (load_config(CONFIGS / f"ieee68{n}.toml") for n in ("", "_case1", "_case2"))
    assert len(requested_modes(full.problem, full.options)) == 256
    for case in cases:
        differing = {key for key in full.document if full.document[key] != case.document[key]}
        assert differing == {"bank", "decision"}


def test_the_68_bus_lines_are_the_published_ones(shared):
    _, *lines = csv.reader((shared / "cases/ieee68/lines.csv").read_text().splitlines())
    listed = load_config(CONFIGS / "ieee68.toml").document["model"]["lines"]
    assert listed == [[int(a), int(b)] for a, b in lines]


def test_a_grid_from_a_matpower_case(tmp_path):
    (tmp_path / "cases").mkdir()
    (tmp_path / "cases/three.m").write_text(
        """function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 345 1 1.1 0.9;
 2 1 9 3 0 0 1 1 -9 345 1 1.1 0.9;
 5 1 9 3 0 0 1 1 -18 345 1 1.1 0.9;
];
mpc.gen = [1 0 0 300 -300 1 100 1 250 10];
mpc.branch = [
 1 2 0 0.5 0 250 250 250 0 0 1 -360 360;
 2 5 0 0.25 0 250 250 250 0 0 1 -360 360;
];
"""
    )
    (tmp_path / "grid.toml").write_text(
        "model = { kind = 'grid', case = 'cases\\three.m', switches = ['line_5_2'] }\n"
        "noise = { process = 1e-6, measurement = 1e-8 }\ninitial.covariance = 1e-4"
    )
    config = load_config(tmp_path / "grid.toml")
    assert config.problem.model.inputs == ("PM_1", "PL_1", "PL_2", "PL_5")
    np.testing.assert_allclose(config.problem.model.params["coupling"], [2, 4])
    np.testing.assert_allclose(config.problem.initial.mean, np.radians([0, -9, -18, 0, 0, 0]))
    assert [file.name for file in config.files] == ["three.m"]
