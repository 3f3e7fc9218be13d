"""Whole grids under simulated attacks. Writes grids.json, grids.md and targets.png."""

import argparse
import sys
from collections.abc import Sequence

from benchmarks.grids.parts import PARTS, Settings, plot_targets
from benchmarks.speed import timing
from benchmarks.tables import add_arguments, run_parts


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.grids", description=__doc__)
    add_arguments(parser, list(PARTS))
    parser.add_argument("--first-seed", type=int, default=0, metavar="SEED")
    given = parser.parse_args(arguments)
    timing.Settings().activate()
    settings, parts = Settings(given.first_seed, given.quick), {p: PARTS[p] for p in given.parts}
    tables, status = run_parts(parts, settings, given.output / "grids", settings._asdict())
    plot_targets(tables, given.output / "targets.png")
    return status


if __name__ == "__main__":
    sys.exit(main())
