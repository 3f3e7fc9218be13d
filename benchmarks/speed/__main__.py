"""Measure speed, agreement, scaling and memory. Writes speed.json, speed.md and scaling.png."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

from benchmarks.speed import agreement, banks, bounds, command, scaling
from benchmarks.speed.a100.part import a100
from benchmarks.speed.plots import plot_scaling
from benchmarks.speed.timing import Settings
from benchmarks.tables import add_arguments, run_parts
from nisme_jax.errors import InputError

PARTS = {
    "grid": banks.grid,
    "small": banks.small,
    "persistent": banks.persistent,
    "process": command.process,
    "starter": command.starter,
    "gains": agreement.gains,
    "float32": agreement.float32,
    "modes": scaling.modes,
    "states": scaling.states,
    "length": command.length,
    "content": bounds.content,
    "million": bounds.million,
    "a100": a100,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add_arguments(parser, list(PARTS))
    parser.add_argument("--device", default="cpu", choices=["cpu", "gpu", "tpu"])
    parser.add_argument("--precision", default="float64", choices=["float64", "float32"])
    parser.add_argument("--repeats", type=int, help="timed runs after the first (default 3)")
    parser.add_argument(
        "--a100-job", default="", metavar="NAME", help='count only this, as in "persistent, clean"'
    )
    given = parser.parse_args(arguments)
    if given.repeats is not None and given.repeats < 1:
        parser.error("--repeats must be 1 or more")
    repeats = given.repeats or (1 if given.quick else 3)
    settings = Settings(given.device, given.precision, repeats, given.quick)
    try:
        settings.activate()
    except InputError as error:
        parser.error(str(error))
    known = PARTS | {"a100": partial(a100, only=given.a100_job)}
    parts = {name: known[name] for name in given.parts}
    tables, status = run_parts(parts, settings, given.output / "speed", asdict(settings))
    plot_scaling(tables, given.output / "scaling.png")
    return status


if __name__ == "__main__":
    sys.exit(main())
