"""Users' functions with LAPACK calls or loops, and work that does not fit."""

import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nisme_jax as nisme
from nisme_jax import online
from nisme_jax.backend import memory
from nisme_jax.backend.guarded import call_safely

MATRIX = np.eye(5) + 0.1 * np.random.default_rng(0).normal(size=(5, 5))
LEVEL = nisme.Problem(
    nisme.Model.linear(A=[[0.9]], C=[[1.0]], states=["x"], outputs=["y"], time="discrete"),
    nisme.Noise(1.0, 1.0),
    nisme.Initial(0.0, 1.0),
    [nisme.Channel(sensor="y")],
)


def solved(x, params):
    return jnp.linalg.solve(MATRIX + params["a"] * jnp.diag(jnp.sin(x)), x)


def root(x):
    return jax.lax.while_loop(lambda r: jnp.abs(r * r - x) > 1e-13, lambda r: (r + x / r) / 2, x)


def test_no_lapack_call_is_batched_and_the_derivatives_stay():
    def curvature(function):
        return jax.vmap(jax.hessian(lambda x, p: function(x, p).sum(), (0, 1)), (0, None))

    given = np.random.default_rng(1).normal(size=(7, 5)), {"a": 0.2}
    guarded = jax.jit(curvature(lambda x, p: call_safely(solved, x, p)))
    found, wanted = (jax.tree.leaves(f(*given)) for f in (guarded, curvature(solved)))
    assert all(np.allclose(*pair, rtol=1e-9) for pair in zip(found, wanted, strict=True))
    calls = [line for line in guarded.lower(*given).as_text().split("\n") if "@lapack" in line]
    assert calls and not any("tensor<7x" in line for line in calls)


def test_each_objects_method_is_judged_on_its_own():
    class Plant:
        def __init__(self, function):
            self.function = function

        def dynamics(self, x):
            return self.function(x)

    slopes = [jax.grad(partial(call_safely, Plant(f).dynamics))(9.0) for f in (jnp.sqrt, root)]
    assert slopes == pytest.approx([1 / 6, 1 / 6])


def test_a_while_loop_can_be_differentiated_in_reverse():
    assert jax.grad(lambda x: call_safely(root, x))(9.0) == pytest.approx(1 / 6)


def test_what_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_host_memory", lambda: 5e9)
    with pytest.raises(nisme.InputError, match=r"49,000,000 rows need about .* Shorten"):
        nisme.simulate(LEVEL, nisme.Scenario(rows=49_000_000))
    names = [f"x{i}" for i in range(10_000)]
    model = nisme.Model(
        dynamics=lambda x, *_: x,
        measurement=lambda x, *_: x[0],
        states=names,
        outputs=["y"],
        time="discrete",
    )
    huge = nisme.Problem(model, nisme.Noise(1.0, 1.0), nisme.Initial(0.0, 1.0))
    trace = nisme.Trace(time=np.arange(5000), outputs=np.zeros((5000, 1)))
    for job in (nisme.estimate, nisme.tune, lambda problem, _: nisme.check(problem)):
        with pytest.raises(nisme.InputError, match="10,000 states"):
            job(huge, trace)
    monkeypatch.setattr(memory, "_host_memory", lambda: 1e5)
    with pytest.raises(nisme.InputError, match="5,000 rows .* Model a part of the plant"):
        nisme.estimate(LEVEL, trace)


@pytest.mark.parametrize("rule", ["paper", "persistent"])
def test_a_new_length_compiles_nothing_and_a_perfect_sensor_leaves_no_nan(rule, caplog):
    problem, options = replace(LEVEL, noise=nisme.Noise(1.0, 1e-24)), nisme.Options(rule=rule)
    trace = nisme.simulate(problem, nisme.Scenario(rows=170))[0]
    assert np.isfinite(nisme.estimate(problem, trace, options).estimates.state_sd).all()
    with jax.log_compiles():
        nisme.estimate(problem, trace.window(0, 137), options)
    assert "Compiling" not in caplog.text


def test_float32_warns_of_epoch_times():
    trace = nisme.Trace(time=1.7e9 + np.arange(50), outputs=np.zeros((50, 1)))
    timed = replace(
        LEVEL, model=replace(LEVEL.model, dynamics=lambda x, u, s, t, p: x * jnp.sin(t))
    )
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="cannot hold these times"):
            online.read_rows(trace)
        with pytest.warns(UserWarning, match="The model uses t"):
            nisme.losses.attack_free_loss(timed, trace)


def test_a_damaged_compile_cache_is_written_anew(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    code = (
        "from nisme_jax.cli.process import prepare_process; prepare_process(); import jax; "
        "jax.jit(lambda x: x + 1)(1.0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    entries = list(tmp_path.glob("*-cache"))
    for entry in entries:
        entry.write_bytes(b"damaged")
    ran = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    assert entries and not ran.stderr and all(len(e.read_bytes()) > 100 for e in entries)
