"""The NumPy baseline and the other libraries, each timed on a bank of the same size.

The libraries have no unknown-input filter, so they do less work: each mode is a plain Kalman filter
with its own switches, and with wider noise where it is attacked. None saves its covariances.
"""

from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import threadpool_limits

from benchmarks import reference
from benchmarks.cases import Case
from benchmarks.reference_plants import mode_of, square
from benchmarks.speed.timing import Settings, Timing, stopwatch
from nisme_jax.cli.process import usable_cores
from nisme_jax.model.linearise import linear_dynamics, linear_measurement
from nisme_jax.model.modes import Mode, membership
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem, advance, observe
from nisme_jax.model.trace import Row, Trace, read_rows, row_at


def numpy_baseline(case: Case, modes: Sequence[Mode], steps: int, settings: Settings) -> Timing:
    """`steps` of Algorithm 1 for one mode after another.

    The filters start before the clock does, so that scaling up does not multiply their set-up.
    """
    assert case.plant is not None
    trace = case.with_scenario(rows=2 + steps * (2 * settings.repeats + 1)).simulate()[0]
    filters = [reference.nise(case.plant, *mode_of(case.problem, mode), trace) for mode in modes]

    def job(count: int = steps) -> None:
        for one in filters:
            deque(islice(one, count), maxlen=0)

    job(2)
    return _on_best_threads(job, settings, compiled=False)


def filterpy(case: Case, modes: Sequence[Mode], trace: Trace, settings: Settings) -> Timing:
    """`MMAEFilterBank`, for a linear plant."""
    from filterpy.kalman import KalmanFilter, MMAEFilterBank

    problem, (A, B, C) = case.problem, (case.problem.model.params[key] for key in "ABC")
    _, process, measurement = _mode_settings(problem, modes, read_rows(trace, 1))

    def job() -> None:
        filters = [KalmanFilter(len(A), len(C)) for _ in modes]
        for one, Q, R in zip(filters, process, measurement, strict=True):
            one.x, one.P = problem.initial.mean.copy(), square(problem.initial.covariance)
            one.F, one.B, one.H, one.Q, one.R = A, B, C, Q, R
        bank = MMAEFilterBank(filters, np.full(len(modes), 1 / len(modes)), len(A))
        for inputs, outputs in zip(trace.inputs, trace.outputs[1:], strict=False):
            bank.predict(inputs)
            bank.update(outputs)

    return _on_best_threads(job, settings, compiled=False)


def dynamax(case: Case, modes: Sequence[Mode], trace: Trace, settings: Settings) -> Timing:
    """`extended_kalman_filter` under `vmap`."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    problem, quiet = case.problem, jnp.zeros(len(case.problem.channels))

    def one(rows: Row, switches: Any, Q: Any, R: Any) -> Any:
        params = ParamsNLGSSM(
            initial_mean=jnp.asarray(problem.initial.mean),
            initial_covariance=jnp.asarray(square(problem.initial.covariance)),
            dynamics_function=lambda x, k: advance(problem, row_at(rows, k), x, quiet, switches),
            dynamics_covariance=Q,
            emission_function=lambda x, k: observe(problem, row_at(rows, k), x, quiet, switches),
            emission_covariance=R,
        )
        steps, saved = jnp.arange(len(rows.time)), ["marginal_loglik", "filtered_means"]
        result = extended_kalman_filter(params, rows.outputs, steps, output_fields=saved)
        return result.marginal_loglik, result.filtered_means

    return _vmapped(one, problem, modes, trace, settings)


def cuthbert(case: Case, modes: Sequence[Mode], trace: Trace, settings: Settings) -> Timing:
    """The square-root EKF of `cuthbert.gaussian.moments` under `vmap`."""
    from cuthbert import filter as run
    from cuthbert.gaussian.moments import build_filter

    problem, quiet = case.problem, jnp.zeros(len(case.problem.channels))

    def one(rows: Row, switches: Any, Q: Any, R: Any) -> Any:
        start, Q, R = map(jnp.linalg.cholesky, (square(problem.initial.covariance), Q, R))

        def motion(state: Any, row: Row) -> Any:
            return lambda x: (advance(problem, row, x, quiet, switches), Q), state.mean

        def sensing(state: Any, row: Row) -> Any:
            return lambda x: (observe(problem, row, x, quiet, switches), R), state.mean, row.outputs

        ekf = build_filter(jnp.asarray(problem.initial.mean), start, motion, sensing)
        states = run(ekf, rows, ekf.init_prepare())
        return states.log_normalizing_constant, states.mean

    return _vmapped(one, problem, modes, trace, settings)


def _vmapped(
    one: Callable[..., Any], problem: Problem, modes: Sequence[Mode], trace: Trace, how: Settings
) -> Timing:
    """`one` filter for each mode, compiled, with the modes spread over the devices as ours are.

    A CPU device takes large filters one after another: jaxlib deadlocks when large batched LAPACK
    calls run at once.
    """

    def in_turn(rows: Row, *settings: Any) -> Any:
        return jax.lax.map(lambda mode: one(rows, *mode), settings)

    large = how.device == "cpu" and len(problem.model.outputs) > 32
    rows, devices = read_rows(trace, 1), jax.local_devices(backend=how.device)
    mesh = Mesh(np.array(devices[: np.gcd(len(devices), len(modes))]), ("modes",))
    split, whole = PartitionSpec("modes"), PartitionSpec()
    bank = jax.shard_map(
        in_turn if large else jax.vmap(one, (None, 0, 0, 0)),
        mesh=mesh,
        in_specs=(whole, split, split, split),
        out_specs=split,
        check_vma=False,
    )
    program, arguments = jax.jit(bank), (rows, *_mode_settings(problem, modes, rows))
    with arithmetic(how.precision):
        return _on_best_threads(lambda: program(*arguments), how, compiled=True)


def _mode_settings(problem: Problem, modes: Sequence[Mode], rows: Row) -> tuple[Any, Any, Any]:
    """Each mode's switches, Q and R: its attacks count as white noise of variance 1."""
    table, p = membership(problem, modes).astype(float), len(problem.channels)
    at = (problem, row_at(rows, 0), problem.initial.mean, np.zeros(p), table[0, p:])
    with arithmetic():
        parts = jax.device_get([jax.jit(f)(*at) for f in (linear_dynamics, linear_measurement)])
    Q, R = (square(f.noise) + (f.attack * table[:, None, :p]) @ f.attack.T for f in parts)
    return table[:, p:], Q, R


def _on_best_threads(job: Callable[[], Any], settings: Settings, compiled: bool) -> Timing:
    """One BLAS thread, unless a run with one for each core is faster."""
    with threadpool_limits(1):
        single = stopwatch(job, settings.repeats, compiled)[0]
    with threadpool_limits(usable_cores()):
        if stopwatch(job, 1, compiled=False)[0].seconds >= single.seconds:
            return single
        many = Timing(stopwatch(job, settings.repeats, compiled=False)[0].runs, single.compiling)
    return min(single, many, key=lambda timing: timing.seconds)
