"""Accuracy, time and memory on each grid, and time against the number of targets."""

import pickle
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nisme_jax as nisme
from benchmarks import cases
from benchmarks.grids import networks
from benchmarks.grids.networks import Network, problem_of
from benchmarks.grids.scores import Score, score
from benchmarks.grids.simulator import Swing
from benchmarks.speed.timing import run_process, stopwatch
from benchmarks.tables import Table

SCALING = "Time against targets"
_ONE_RUN = """
import pickle, sys
import nisme_jax as nisme
from benchmarks.grids.networks import problem_of
network, recording = pickle.load(open(sys.argv[1], "rb"))
nisme.estimate(problem_of(network), recording)
"""


class Settings(NamedTuple):
    first_seed: int = 0
    quick: bool = False

    @property
    def rows(self) -> int:
        return 500 if self.quick else 4000

    def seeds(self, count: int) -> range:
        return range(self.first_seed, self.first_seed + (1 if self.quick else count))


def trial(network: Network, rows: int, seed: int, attacked: bool) -> tuple[Score, float]:
    """One run's score, and the seconds that `estimate` took."""
    swing, problem = Swing(network), problem_of(network)
    attacks = swing.schedule(rows, seed) if attacked else []
    recording = swing.run(rows, attacks, seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no sample at all")
        start = time.perf_counter()
        result = nisme.estimate(problem, recording)
        seconds = time.perf_counter() - start
    found = score(result, attacks, swing.evidence(attacks) if attacks else [])
    print(f"seed {seed}, {seconds:.1f} s: {found}", file=sys.stderr, flush=True)
    return found, seconds


def ieee68(settings: Settings) -> dict[str, Table]:
    network = networks.ieee68()
    return {"68 buses": [_row(lambda seed: network, settings, attacked=8, clean=20)]}


def third(settings: Settings) -> dict[str, Table]:
    """Each seed puts the PMUs at other buses."""
    grids = lambda seed: networks.ieee68().with_pmus(1 / 3, seed)  # noqa: E731
    return {"68 buses, with PMUs at a third": [_row(grids, settings, attacked=8, clean=20)]}


def large(settings: Settings) -> dict[str, Table]:
    network = networks.synthetic(20 if settings.quick else 300, settings.first_seed)
    return {"300 buses": [_row(lambda seed: network, settings, attacked=2, clean=3)]}


def scaling(settings: Settings) -> dict[str, Table]:
    """The same count of attacks on ever larger synthetic grids, once compiled."""
    table = []
    for buses in (20,) if settings.quick else (20, 40, 80, 160):
        network, given = networks.synthetic(buses), (settings.rows, settings.first_seed)
        seconds = [trial(network, *given, attacked)[1] for attacked in (True, True, False)]
        targets = len(Swing(network).targets)
        table.append({"Targets": targets, "Attacked, s": seconds[1], "Clean, s": seconds[2]})
    return {SCALING: table}


PARTS = {"ieee68": ieee68, "third": third, "large": large, "scaling": scaling}


def plot_targets(tables: dict[str, Table], path: Path) -> None:
    """The scaling part's times, with the 300-bus grid's if that has run."""
    from matplotlib.figure import Figure

    if SCALING not in tables:
        return
    rows, figure = tables[SCALING] + tables.get("300 buses", []), Figure((4.8, 3.4), layout="tight")
    axes, targets = figure.subplots(), np.array([row["Targets"] for row in rows])
    for key in ("Attacked, s", "Clean, s"):
        axes.loglog(targets, [row[key] for row in rows], "o-", label=key.split(",")[0].lower())
    axes.loglog(targets, rows[0]["Clean, s"] * targets / targets[0], ":k", label="linear")
    axes.set(xlabel="Targets", ylabel="Run, s")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=120)


def _row(grids: Callable[[int], Network], settings: Settings, attacked: int, clean: int) -> dict:
    """Times are medians. Clean runs come first, and compile all but the suspects' bank."""
    quiet, hit = (
        [trial(grids(seed), settings.rows, seed, is_hit) for seed in settings.seeds(count)]
        for is_hit, count in ((False, clean), (True, attacked))
    )
    scores, seconds = [found for found, _ in hit], np.median([taken for _, taken in hit])
    total = {key: int(sum(getattr(found, key) for found in scores)) for key in Score._fields[:6]}
    return {
        "Targets": len(Swing(grids(0)).targets),
        "Attacks with z² > 80": total["visible"],
        "Named": total["named"],
        "Named or an alternative": total["listed"],
        "False events": total["false"],
        "Of them at 0.99": total["sure"],
        "Anomalies": total["anomalies"],
        "Rows exact, %": 100 * np.mean([found.exact for found in scores]),
        "Clean runs with a finding": (
            f"{sum(found.false + found.anomalies > 0 for found, _ in quiet)} of {len(quiet)}"
        ),
        "Clean, s": np.median([taken for _, taken in quiet]),
        "Attacked, s": seconds,
        "Over the bank's time": seconds / _bank_seconds(settings),
        "Peak memory, MB": _peak_memory(grids(settings.first_seed), settings),
    }


@cache
def _bank_seconds(settings: Settings) -> float:
    """The paper's 256 modes on the 68-bus grid, compiled."""
    case = cases.ieee68(settings.rows)
    trace = case.simulate()[0]
    return stopwatch(lambda: nisme.estimate(case.problem, trace, case.options), 5)[0].seconds


def _peak_memory(network: Network, settings: Settings) -> float:
    """Of a whole process that compiles and estimates one attacked run."""
    swing, seed = Swing(network), settings.first_seed
    recording = swing.run(settings.rows, swing.schedule(settings.rows, seed), seed)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "run")).write_bytes(pickle.dumps((network, recording)))
        return run_process([sys.executable, "-c", _ONE_RUN, file])[1]
