"""The paper's results on simulated attacks. Writes its four figures, paper.json and paper.md."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks import scoring, stability
from benchmarks.tables import Table, add_arguments, run_parts
from nisme_jax.analysis import select_modes
from nisme_jax.bank import pure as bank
from nisme_jax.bank.split import make_bank
from nisme_jax.estimate import Result, estimate, result_columns
from nisme_jax.io.config import Config, load_config
from nisme_jax.model.modes import Mode, membership, requested_modes
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.trace import read_rows
from nisme_jax.simulate import simulate

CONFIGS = Path(__file__).parents[1] / "configs"
PHASES = {"Sensors": (0, 10), "Actuators": (10, 20), "Lines": (20, 30), "Clean": (30, np.inf)}
SIGNALS = {
    "state.f_16": "frequency, bus 16",
    "attack.Pelec_53": "sensor attack, bus 53",
    "attack.PM_14": "actuator attack, bus 14",
}


@dataclass(frozen=True)
class Settings:
    output: Path
    seeds: int
    quick: bool


def reduction(settings: Settings) -> dict[str, Table]:
    """Algorithm 3 on the grid."""
    config = _config(2, settings)
    total = len(requested_modes(config.problem, config.options))
    modes = select_modes(config.problem, config.options, None).modes
    table = [{"Mode": f"j{i + 1}", "Attacked": ", ".join(mode)} for i, mode in enumerate(modes)]
    return {f"Mode reduction: {total} modes become {len(modes)}": table}


def case_1(settings: Settings) -> dict[str, Table]:
    """Four listed modes, and the three that the paper's figure runs."""
    config = _config(1, settings)
    options = config.options
    variants = {
        "With mode 0": options,
        "Without mode 0": replace(options, modes=options.modes[1:]),
    }
    return {"Case study 1": _study(1, config, variants, settings)}


def case_2(settings: Settings) -> dict[str, Table]:
    """The reduced bank, with the printed z and a stricter one."""
    config = _config(2, settings)
    strict = replace(config.options, confidence=1 - 2 * stats.norm.sf(3))
    variants = {"z = 1.28": config.options, "z = 3": strict}
    return {"Case study 2": _study(2, config, variants, settings)}


def theorem(settings: Settings) -> dict[str, Table]:
    """The errors' decay, and their laws over the second half of each run."""
    runs, rows = (20, 20) if settings.quick else (2000, 400)
    errors = stability.monte_carlo(runs, rows)
    decay = []
    for name, error in (
        ("State", errors.state),
        ("Sensor attack", errors.attack[..., :1]),
        ("Actuator attack", errors.attack[..., 1:]),
    ):
        size = np.quantile(np.linalg.norm(error, axis=-1), 0.95, axis=0)
        steps = {f"Step {k}": size[k - 1] for k in (1, 3, 10, 30, 100, rows - 1) if k < rows}
        decay.append({"Error, 95% point": name, **steps})
    clean, late = stability.monte_carlo(runs, rows, attacked=False, seed=1), slice(rows // 2, None)
    laws = [
        {
            "Statistic": name,
            "Degrees of freedom": dof,
            "Mean": values[:, late].mean(),
            "Beyond the 99% point, %": 100 * (values[:, late] > stats.chi2(dof).ppf(0.99)).mean(),
        }
        for name, values, dof in (
            ("State error", stability.normalised(errors.state, errors.covariance), 4),
            ("Attack error", stability.normalised(errors.attack, errors.attack_covariance), 2),
            ("Innovation", errors.chi2, 2),
            ("Attack test, no attack", stability.normalised(*clean[2:4]), 2),
        )
    ]
    sizes = np.linalg.eigvalsh(errors.covariance[:, late])
    bounds = [{"Least": sizes.min(), "Greatest": sizes.max()}]
    return {"Decay": decay, "χ² laws": laws, "The settled covariance's eigenvalues": bounds}


def _config(case: int, settings: Settings) -> Config:
    overrides = ["simulation.duration=0.3"] if settings.quick else []
    return load_config(CONFIGS / f"ieee68_case{case}.toml", overrides)


def _study(case: int, config: Config, variants: dict[str, Options], settings: Settings) -> Table:
    """Scores over the seeds, and the figures of the first variant and seed."""
    problem, table = config.problem, []
    runs = [simulate(problem, config.scenario, seed) for seed in range(settings.seeds)]
    for name, options in variants.items():
        results = [estimate(problem, trace, options) for trace, _ in runs]
        actives = [scoring.true_attacks(problem, truth, len(trace))[1] for trace, truth in runs]
        if not table:
            _draw_signals(results[0], runs[0][1]).savefig(
                settings.output / f"case{case}_signals.png"
            )
            named = requested_modes(problem, _config(1, settings).options)
            figure = _draw_modes(results[0], options, actives[0], named)
            figure.savefig(settings.output / f"case{case}_modes.png")
        exact = 100 * (np.array([r.estimates.active for r in results]) == actives).all(2)
        time, shares = runs[0][0].time, exact.mean(1)
        row = {"Setting": name, "Exact, %": shares.mean(), "Worst seed, %": shares.min()}
        for phase, (start, end) in PHASES.items():
            if (during := (start <= time) & (time < end)).any():
                row[f"{phase}, %"] = exact[:, during].mean()
        table.append(row)
    return table


def _draw_signals(result: Result, truth: scoring.Truth) -> Figure:
    figure = Figure((8, 6), layout="constrained")
    columns = result_columns(result.problem, result.estimates)
    for axes, (key, label) in zip(figure.subplots(3, sharex=True), SIGNALS.items(), strict=True):
        axes.plot(columns["time"], columns[key], linewidth=0.5, label="estimated")
        axes.plot(columns["time"], truth[key], "k--", linewidth=1, label="real (simulated)")
        axes.set_ylabel(label)
    figure.axes[0].legend()
    figure.axes[-1].set_xlabel("time (s)")
    return figure


def _draw_modes(result: Result, options: Options, true: np.ndarray, named: list[Mode]) -> Figure:
    """As in the paper, every set of attacks but the four `named` ones is drawn as mode 4."""
    problem, time = result.problem, result.estimates.time
    modes = select_modes(problem, options, result.trace).modes
    with arithmetic():
        steps = (problem, make_bank(problem, modes), read_rows(result.trace))
        logs = jax.jit(bank.scan, static_argnums=3)(*steps, _log_probability, options.floor)[1]

    def numbers(active: np.ndarray) -> np.ndarray:
        matches = (active[:, None] == membership(problem, named)).all(2)
        return np.where(matches.any(1), matches.argmax(1), len(named))

    figure = Figure((8, 7), layout="constrained")
    top, *lanes = figure.subplots(5, sharex=True, height_ratios=[2.5, 1, 1, 1, 1])
    top.plot(time, numbers(result.estimates.active), ".", markersize=3, label="estimated")
    top.plot(time, numbers(true), "k--", linewidth=1, label="real (simulated)")
    top.set(ylabel="mode (4: any other)", yticks=range(5), ylim=(-0.3, 4.3))
    top.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    for index, (axes, probability) in enumerate(zip(lanes, np.exp(np.array(logs)).T, strict=True)):
        label = f"j{index + 1}" if options.modes == "reduced" else f"mode {index}"
        axes.plot(time[1:], probability, linewidth=0.5)
        axes.set(ylabel=f"P({label})", ylim=(0, 1))
    lanes[-1].set_xlabel("time (s)")
    return figure


def _log_probability(state: bank.State, _: object) -> jax.Array:
    return state.log_probability


PARTS = {"reduction": reduction, "case1": case_1, "case2": case_2, "theorem": theorem}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser, list(PARTS))
    parser.add_argument("--seeds", type=int, default=5, help="runs of each case study")
    given = parser.parse_args(arguments)
    if given.seeds < 1:
        parser.error("--seeds must be 1 or more")
    settings = Settings(given.output, 1 if given.quick else given.seeds, given.quick)
    parts = {name: PARTS[name] for name in given.parts}
    about = {"seeds": settings.seeds, "quick": given.quick}
    return run_parts(parts, settings, given.output / "paper", about)[1]


if __name__ == "__main__":
    sys.exit(main())
