import jax
import numpy as np
import pytest

from nisme_jax.errors import InputError
from nisme_jax.io.traces import Column, TraceFormat
from nisme_jax.io.traces.read import trace_from_frame
from nisme_jax.plants.grid import Grid

LINES = [(7, 2), (2, 30), (30, 7), (2, 7), (30, 4)]
GRID = Grid(lines=LINES, generators=[30, 4], switches=["line_2_7", "line_4_30"])
PARAMS = {
    "coupling": [1.0, 2.0, 3.0, 4.0, 5.0],
    "damping": [0.5, 0.6, 0.7, 0.8],
    "generator_inertia": [3.0, 4.0],
    "load_inertia": 20,
}


def by_the_book(x, u, opened):
    """The swing equations, bus by bus and by name."""
    rates, outputs = {}, {}
    for bus, damping, inertia in zip([2, 4, 7, 30], PARAMS["damping"], [20, 3, 20, 4], strict=True):
        flow = sum(
            coupling * np.sin(x[f"theta_{bus}"] - x[f"theta_{a + b - bus}"])
            for (a, b), coupling in zip(LINES, PARAMS["coupling"], strict=True)
            if bus in (a, b) and {a, b} not in opened
        )
        electrical = u[f"PL_{bus}"] + damping * x[f"f_{bus}"]
        rates[f"theta_{bus}"] = x[f"f_{bus}"]
        rates[f"f_{bus}"] = (u.get(f"PM_{bus}", 0) - electrical - flow) / inertia
        outputs[f"Pelec_{bus}"] = electrical
    return rates, outputs | x


@pytest.mark.parametrize(
    ("switches", "opened"), [([0, 0], []), ([1, 0], [{2, 7}]), ([1, 1], [{2, 7}, {4, 30}])]
)
def test_equations(switches, opened):
    model, random = GRID.model(PARAMS), np.random.default_rng(0)
    x, u = random.normal(size=8), random.normal(size=6)
    rates, outputs = by_the_book(
        dict(zip(model.states, x, strict=True)), dict(zip(model.inputs, u, strict=True)), opened
    )
    arguments = (x, u, np.array(switches, float), 0.0, model.params)
    found = jax.jit(model.dynamics)(*arguments), jax.jit(model.measurement)(*arguments)
    np.testing.assert_allclose(found[0], [rates[name] for name in model.states], atol=1e-14)
    np.testing.assert_allclose(found[1], [outputs[name] for name in model.outputs], atol=1e-14)


def test_the_grid_can_be_traced_in_both_precisions():
    model = Grid(lines=[(1, 2), (2, 3)], generators=[1]).model()
    dynamics = jax.jit(model.dynamics)
    arguments = np.arange(6.0), np.ones(4), np.zeros(0), 0.0, model.params
    double = dynamics(*arguments)
    with jax.enable_x64(False):
        single = dynamics(*arguments)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, rtol=1e-5)


def test_controller_holds_its_operating_point():
    model, angles = GRID.model(PARAMS), [0.3, -0.2, 0.1, 0.0]
    x = np.array(angles + [0.0] * 4)
    u = jax.jit(GRID.controller(angles))(x, 0.0, model.params)
    assert np.abs(jax.jit(model.dynamics)(x, u, np.zeros(2), 0.0, model.params)).max() < 1e-15
    assert u[model.inputs.index("PL_30")] == 1


def test_equal_grids_share_their_compiled_programs():
    again = Grid(lines=[list(line) for line in LINES], generators=(4, 30), switches=GRID.switches)
    assert jax.tree.structure(again.model()) == jax.tree.structure(GRID.model({"damping": 2}))


@pytest.mark.parametrize(
    ("changes", "params", "words"),
    [
        ({"lines": [(1, 1)]}, {}, "joins two buses"),
        ({"lines": []}, {}, "model.lines is empty"),
        ({"generators": [9]}, {}, "bus 9"),
        ({"switches": ["line_2_4"]}, {}, "no 'line_2_4'"),
        ({}, {"dampng": 1}, "'damping'"),
        ({}, {"coupling": [1, 2]}, "one for each line"),
        ({}, {"load_inertia": 0}, "positive"),
    ],
)
def test_refusals(changes, params, words):
    with pytest.raises(InputError, match=words):
        Grid(**{"lines": LINES, "generators": [4], **changes}).model(params)


def test_a_pattern_gives_each_line_once_and_each_of_its_parallel_circuits():
    grid = Grid(lines=LINES, generators=[4], switches=["line_*", "line_4_30"])
    assert grid.switches == (
        *("line_7_2", "line_7_2_1", "line_7_2_2", "line_2_30", "line_30_7", "line_4_30"),
    )
    assert Grid(lines=LINES, generators=[4], switches=["line_4_*"]).switches == ("line_4_30",)


@pytest.mark.parametrize(
    ("switches", "left"),
    [([0, 0, 1], [0.25, 1]), ([0, 1, 1], [0.25, 0]), ([1, 0, 1], [0, 0]), ([0, 0, 0], [1, 1])],
)
def test_one_of_several_circuits_opens_alone(switches, left):
    lines, names = [(1, 2), (2, 1)], ["line_1_2", "line_2_1_3", "line_1_2_2"]
    grid = Grid(lines=lines, generators=[1], switches=names, circuits=[[0.25, 0.75], [1]])
    model, x = grid.model({"coupling": [2.0, 3.0]}), np.array([0.5, 0, 0, 0])
    rates = model.dynamics(x, np.zeros(3), np.array(switches, float), 0.0, model.params)
    assert rates[3] == pytest.approx(np.dot([2, 3], left) * np.sin(0.5) / 100)


def test_a_grids_trace_may_lack_sensors_but_no_input():
    model = Grid(lines=[(1, 2)], generators=[1]).model()
    frame = {name: [0.0, 1.0] for name in ("time", *model.inputs, "theta_2")}
    with pytest.warns(match="no sample at all of 'Pelec_1'"):
        outputs = trace_from_frame(frame, model).outputs
    assert (np.isnan(outputs).all(0) == [name != "theta_2" for name in model.outputs]).all()
    for name in ("PL_2", "theta_2"):
        with pytest.raises(InputError, match="there is no column"):
            trace_from_frame({key: frame[key] for key in frame if key != name}, model)
    with pytest.raises(InputError, match="no column 'Hz'"):
        trace_from_frame(frame, model, TraceFormat(columns={"f_1": Column(source="Hz")}))
