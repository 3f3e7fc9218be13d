"""Whether the fast paths give the answers of the slow ones."""

from typing import Any

import numpy as np

from benchmarks import cases, reference
from benchmarks.reference_plants import mode_of
from benchmarks.speed.banks import grid_run, grid_steps
from benchmarks.speed.timing import Settings, stopwatch
from benchmarks.tables import Table
from nisme_jax.estimate import estimate
from nisme_jax.results.verdict import Estimates

_SIGNALS = [(), cases.SENSORS, cases.ACTUATORS, cases.SENSORS + cases.ACTUATORS]
GRID_MODES = [signals + lines for lines in ((), cases.LINES) for signals in _SIGNALS]


def compare(got: Estimates, want: Estimates) -> dict[str, Any]:
    """Decisions over all rows; errors, in `want`'s standard deviations, where decisions agree."""
    alike = (got.active == want.active).all(1)

    def worst(ours: np.ndarray, theirs: np.ndarray, sd: np.ndarray) -> float:
        known = alike[:, None] & (sd > 0)
        return float(np.max(np.abs(ours - theirs)[known] / sd[known], initial=0.0))

    return {
        "Decisions alike, %": 100 * alike.mean(),
        "Largest state error, σ": worst(got.state, want.state, want.state_sd),
        "Largest attack error, σ": worst(got.attack, want.attack, want.attack_sd),
        "Finite": bool(np.isfinite(got.state).all() and np.isfinite(got.state_sd).all()),
    }


def gains(settings: Settings) -> dict[str, Table]:
    """`gains = "auto"` against `"exact"`, and both against the NumPy reference.

    The plants are large enough for "auto" to try holding its gains: a small job runs exactly.
    """
    steps, rows = settings.size(1000, 64), []
    for name, case in (
        ("68-bus, 8 modes", cases.ieee68(steps).with_options(modes=GRID_MODES)),
        ("Ring with large swings, 32 modes", cases.swinging_ring(steps, 24)),
        ("Van der Pol oscillators, 16 modes", cases.oscillators(steps, 30)),
    ):
        trace = case.simulate()[0]
        (exact_time, want), (auto_time, got) = (
            _timed(case.with_options(gains=way, precision=settings.precision), trace)
            for way in ("exact", "auto")
        )
        speed = {"Auto, times as fast": exact_time / auto_time}
        rows.append({"Plant": name, **compare(got, want), **speed})
    return {"Auto against exact": rows, "Against the reference": _against_reference(settings)}


def float32(settings: Settings) -> dict[str, Table]:
    """The whole 68-bus job in float32 against float64."""
    timing, result = grid_run(settings)
    other = "float32" if settings.precision == "float64" else "float64"
    case = cases.ieee68(grid_steps(settings)).with_options(precision=other)
    runs = {
        settings.precision: (timing.seconds, result.estimates),
        other: _timed(case, result.trace),
    }
    (single_time, got), (double_time, want) = runs["float32"], runs["float64"]
    row = {**compare(got, want), "float32, times as fast": double_time / single_time}
    return {"float32 against float64": [row]}


def _timed(case: cases.Case, trace: Any) -> tuple[float, Estimates]:
    timing, result = stopwatch(lambda: estimate(case.problem, trace, case.options), 1)
    return timing.seconds, result.estimates


def _against_reference(settings: Settings) -> Table:
    """Algorithms 1 and 2 in NumPy on the 68-bus grid: the chosen mode's state, and every log N."""
    case = cases.ieee68(settings.size(160, 16))
    case = case.with_options(modes=GRID_MODES, precision=settings.precision)
    assert case.plant is not None and case.options.floor is not None
    trace = case.simulate()[0]
    runs = [reference.history(case.plant, *mode_of(case.problem, m), trace) for m in GRID_MODES]
    log_N = np.array([run.log_likelihood for run in runs]).T[1:]
    chosen = reference.mode_probabilities(log_N, case.options.floor).argmax(1)
    state = np.array([runs[mode].state[k] for k, mode in enumerate(chosen, 1)])
    sd = np.array([runs[mode].covariance[k].diagonal() for k, mode in enumerate(chosen, 1)]) ** 0.5
    rows = []
    for way in ("exact", "auto"):
        result = estimate(case.problem, trace, case.with_options(gains=way).options)
        sums = {score.attacked: score.log_likelihood for score in result.summary.modes}
        ratios = np.array([sums[mode] for mode in GRID_MODES]) / log_N.sum(0)
        rows.append(
            {
                "Gains": way,
                "Largest state error, σ": (abs(result.estimates.state[1:] - state) / sd).max(),
                "Relative error of σ": abs(result.estimates.state_sd[1:] / sd - 1).max(),
                "Relative error of Σ log N": abs(ratios - 1).max(),
            }
        )
    return rows
