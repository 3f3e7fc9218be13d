"""Time and memory against modes and states. Each point is a process of its own."""

import json
import sys
from dataclasses import asdict, replace

import jax

from benchmarks import cases
from benchmarks.speed.timing import Settings, run_process, time_estimate
from benchmarks.tables import Table


def modes(settings: Settings) -> dict[str, Table]:
    """A ring of 40 states, with more and more channels."""
    counts = settings.size((2, 7, 12), (2,))
    rows = [{"Modes": 2**count, **_point(settings, 20, count)} for count in counts]
    return {"Scaling in modes": rows}


def states(settings: Settings) -> dict[str, Table]:
    """Larger and larger rings, with 16 modes."""
    sizes = settings.size((10, 100, 600), (10,))
    return {"Scaling in states": [{"States": n, **_point(settings, n // 2, 4)} for n in sizes]}


def _point(settings: Settings, buses: int, channels: int) -> dict[str, float]:
    job = [asdict(replace(settings, repeats=1)), buses, channels, settings.size(1000, 64)]
    _, peak, output = run_process([sys.executable, "-m", __name__, json.dumps(job)])
    return {**json.loads(output), "Peak memory, MB": peak}


def _measure(settings: Settings, buses: int, channels: int, steps: int) -> dict[str, float | None]:
    settings.activate()
    case = cases.ring(buses, channels, steps)
    timing, result = time_estimate(case, case.simulate()[0], settings)
    filters = sum(score.left_out is None for score in result.summary.modes)
    cells = {
        "Run, s": timing.seconds,
        "Per mode and step, µs": 1e6 * timing.seconds / (filters * steps),
        "Compile, s": timing.compiling,
    }
    if memory := jax.local_devices(backend=settings.device)[0].memory_stats():
        cells["Peak device memory, MB"] = memory["peak_bytes_in_use"] / 1e6
    return cells


if __name__ == "__main__":
    given, *sizes = json.loads(sys.argv[1])
    print(json.dumps(_measure(Settings(**given), *sizes)))
