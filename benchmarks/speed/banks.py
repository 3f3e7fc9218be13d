"""The 68-bus bank and a small one, once compiled, against the baseline and the peers."""

import importlib.util
import sys
from dataclasses import replace
from functools import cache

from benchmarks import cases, reference
from benchmarks.reference_plants import mode_of
from benchmarks.speed import peers
from benchmarks.speed.peak import share_of_peak
from benchmarks.speed.timing import Settings, Timing, time_estimate
from benchmarks.tables import Table
from nisme_jax.estimate import Result
from nisme_jax.model.modes import requested_modes


def grid_steps(settings: Settings) -> int:
    return settings.size(cases.FULL_STEPS, 64)


@cache
def baseline(settings: Settings, damage: float = 0.0) -> Timing:
    """The whole 68-bus job in NumPy, scaled up from modes spread evenly through the bank."""
    steps = settings.size(20 if damage else 100, 3)
    case = cases.ieee68().with_scenario(missing=damage, jitter=damage)
    modes = requested_modes(case.problem, case.options)
    chosen = modes[4::36]
    timing = peers.numpy_baseline(case, chosen, steps, settings)
    return timing.scaled(len(modes) / len(chosen) * grid_steps(settings) / steps)


@cache
def grid_run(settings: Settings) -> tuple[Timing, Result]:
    """The whole 68-bus job under the paper's rule."""
    case = cases.ieee68(grid_steps(settings))
    return time_estimate(case, case.simulate()[0], settings)


def grid(settings: Settings) -> dict[str, Table]:
    """All 256 modes."""
    steps, numpy = grid_steps(settings), baseline(settings)
    case, brief = cases.ieee68(steps), replace(settings, repeats=min(settings.repeats, 2))
    times = {"NumPy baseline": numpy}
    peer_steps, modes = settings.size(10, 2), requested_modes(case.problem, case.options)
    trace = cases.ieee68(peer_steps).simulate()[0]
    for name in _installed("dynamax", "cuthbert"):
        timing = getattr(peers, name)(case, modes[::16], trace, settings)
        times[name] = timing.scaled(16 * steps / peer_steps)

    times["auto"], result = grid_run(settings)
    errors = {"auto": _likelihood_error(case, result, 1)}
    for name, short, changed in (
        ("exact", settings.size(32, 2), {"gains": "exact"}),
        ("missing and jitter", settings.size(1024, 8), {}),
    ):
        damage = 0.0 if changed else 0.01
        part = cases.ieee68(short).with_options(**changed)
        trace = part.with_scenario(missing=damage, jitter=damage).simulate()[0]
        timing, result = time_estimate(part, trace, brief)
        times[name], errors[name] = timing.scaled(steps / short), _likelihood_error(part, result, 2)
    times["NumPy baseline, missing and jitter"] = baseline(brief, 0.01)

    targets = [
        *((ours, "NumPy baseline") for ours in errors),
        *(("exact", peer) for peer in ("dynamax", "cuthbert")),
    ]
    return {
        "68-bus bank": _times(times, errors, len(modes) * steps, settings),
        "68-bus bank: ratios": _ratios(times, targets),
        "Share of the matrix-product peak": share_of_peak(case, times, steps, settings),
    }


def persistent(settings: Settings) -> dict[str, Table]:
    """The persistent rule, which always computes in float64, against the paper's bank."""
    case, rows = cases.ieee68(grid_steps(settings)).with_options(rule="persistent"), []
    for name, damage in (("clean", 0.0), ("missing and jitter", 0.01)):
        trace = case.with_scenario(missing=damage, jitter=damage).simulate()[0]
        timing = time_estimate(case, trace, replace(settings, precision="float64"))[0]
        ratios = {
            "Times the NumPy baseline": baseline(settings).seconds / timing.seconds,
            "Over the bank's time, clean": timing.seconds / grid_run(settings)[0].seconds,
        }
        rows.append({"Trace": name, "Precision": "float64", **timing.cells(), **ratios})
    return {"The default rule, 68-bus": rows}


def small(settings: Settings) -> dict[str, Table]:
    """4 states, 6 outputs and 16 modes, with exact gains."""
    steps, short = settings.size(20_480, 64), settings.size(200, 8)
    case = cases.small(steps).with_options(gains="exact")
    trace, modes = case.simulate()[0], requested_modes(case.problem, case.options)
    start = trace.window(0, short + 1)
    times = {
        "NumPy baseline": peers.numpy_baseline(case, modes, short, settings).scaled(steps / short)
    }
    if _installed("filterpy"):
        times["filterpy"] = peers.filterpy(case, modes, start, settings).scaled(steps / short)
    for name in _installed("dynamax", "cuthbert"):
        times[name] = getattr(peers, name)(case, modes, trace, settings)
    times["exact"], result = time_estimate(case, trace, settings)
    targets = [("exact", peer) for peer in ("filterpy", "dynamax", "cuthbert")]
    errors = {"exact": _likelihood_error(case, result, 1)}
    return {
        "Small bank": _times(times, errors, len(modes) * steps, settings),
        "Small bank: ratios": _ratios(times, targets),
    }


def _likelihood_error(case: cases.Case, result: Result, count: int) -> float:
    """The relative error of a timed run's Σ log N, in its last mode and then its first."""
    assert case.plant is not None
    errors = []
    for score in (result.summary.modes[-1], result.summary.modes[0])[:count]:
        steps = reference.nise(case.plant, *mode_of(case.problem, score.attacked), result.trace)
        want = sum(step.log_likelihood for step in steps)
        errors.append(abs((score.log_likelihood or 0.0) / want - 1))
    return max(errors)


def _times(
    times: dict[str, Timing], errors: dict[str, float], work: int, settings: Settings
) -> Table:
    return [
        {
            "Contestant": f"nisme-jax, {name}" if name in errors else name,
            "Precision": "float64"
            if name.startswith(("NumPy", "filterpy"))
            else settings.precision,
            **timing.cells(),
            "Per mode and step, µs": 1e6 * timing.seconds / work,
            "Relative error of Σ log N": errors.get(name),
        }
        for name, timing in times.items()
    ]


def _ratios(times: dict[str, Timing], pairs: list[tuple[str, str]]) -> Table:
    return [
        {"Work": ours, "Against": peer, "Times as fast": times[peer].seconds / times[ours].seconds}
        for ours, peer in pairs
        if peer in times
    ]


def _installed(*names: str) -> list[str]:
    found = [name for name in names if importlib.util.find_spec(name)]
    for name in sorted(set(names) - set(found)):
        print(f"{name} is left out: install the extra nisme-jax[peers].", file=sys.stderr)
    return found
