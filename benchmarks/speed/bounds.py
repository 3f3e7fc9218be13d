"""The default rule's time against what a trace holds, and its time and memory on a long one."""

import json
import pickle
import resource
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks import cases
from benchmarks.speed.timing import Settings, run_process, stopwatch, time_estimate
from benchmarks.tables import Table
from nisme_jax.estimate import estimate
from nisme_jax.model.trace import Trace
from nisme_jax.persistent import rule

_SIGMAS = 10.0
_WARM_UP_ROWS = 2000


def content(settings: Settings) -> dict[str, Table]:
    """Once compiled, each trace against a quiet one of the same plant and length."""
    table, settings = [], replace(settings, precision="float64")
    plants = {
        "small": cases.small(settings.size(10_000, 600)),
        "68-bus": cases.ieee68(settings.size(cases.FULL_STEPS, 300)),
    }
    for plant, case in list(plants.items())[: settings.size(None, 1)]:
        case, seconds = case.with_options(rule="persistent"), []
        for name, trace in _traces(case).items():
            timing, result = time_estimate(case, trace, settings)
            seconds.append(timing.seconds)
            table.append(
                {"Plant": plant, "Trace": name, "Rows": len(trace), **timing.cells()}
                | {"Events": len(result.summary.events), "Over quiet": seconds[-1] / seconds[0]}
            )
    return {"The default rule: time against content": table}


def _traces(case: cases.Case) -> dict[str, Trace]:
    """The quiet one first. All but the case's own attacks are added to its listed sensors."""
    quiet, problem = case.with_scenario(attacks={}).simulate()[0], case.problem
    listed = [problem.model.outputs.index(c.sensor) for c in problem.channels if c.sensor]
    size = _SIGMAS * np.sqrt(problem.noise.measurement)[listed]
    row, turn = np.arange(len(quiet))[:, None], np.arange(len(listed))
    random = np.random.default_rng(0)
    shapes = {
        "an offset in every 100 rows": (row % 100 >= 50) & (row // 100 % len(listed) == turn),
        "overlapping offsets on all": row // (70 + 30 * turn) % 2,
        "a drag in every 500 rows": (row % 500 / 250 - 1).clip(0) * (turn == 0),
        "spikes on 2% of samples": 3 * (random.random((len(row), len(turn))) < 0.02),
        "one hops by 1e6 σ": 1e5 * random.normal(size=len(row))[row // 20] * (turn == 0),
    }
    traces = {"quiet": quiet, "its own attacks": case.simulate()[0]}
    for name, shape in shapes.items():
        outputs = quiet.outputs.copy()
        outputs[:, listed] += size * shape
        traces[name] = replace(quiet, outputs=outputs)
    return traces


def million(settings: Settings) -> dict[str, Table]:
    """`estimate` on the small plant, in a process for each rule, after a short run to compile.

    The guard's estimate is of one page's work. It is set beside the growth of the process's peak
    after the short run. That also holds the results, twice over while `estimate` joins them.
    """
    table, trace = [], cases.small(settings.size(1_000_000, 2000)).simulate()[0]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "trace")).write_bytes(pickle.dumps(trace))
        for name in ("paper", "persistent"):
            job = json.dumps([asdict(settings), name, str(file)])
            _, peak, output = run_process([sys.executable, "-m", __name__, job])
            table.append({"Rule": name, "Rows": len(trace), "Peak memory, MB": peak})
            table[-1] |= json.loads(output)
    table[1]["Over the paper's rule's time"] = table[1]["Run, s"] / table[0]["Run, s"]
    return {"A million rows": table}


def _measure(settings: Settings, name: str, file: str) -> dict[str, float | None]:
    settings.activate()
    case = cases.small(_WARM_UP_ROWS).with_options(rule=name)
    estimate(case.problem, case.simulate()[0], case.options)
    trace = pickle.loads(Path(file).read_bytes())
    before = _peak_megabytes()
    with patch.object(rule, "require_memory", wraps=rule.require_memory) as guard:
        timing, result = stopwatch(lambda: estimate(case.problem, trace, case.options), 1, False)
    entries = max((call.args[0] for call in guard.call_args_list), default=0)
    return {
        "Run, s": timing.seconds,
        "Growth of the peak, MB": _peak_megabytes() - before,
        "Results, MB": sum(table.nbytes for table in result.estimates) / 1e6,
        "The guard's estimate, MB": 8 * entries / 1e6 or None,
    }


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


if __name__ == "__main__":
    given, *job = json.loads(sys.argv[1])
    print(json.dumps(_measure(Settings(**given), *job)))
