"""Learnt models on public recordings, beside PCA. Writes learning.json and learning.md."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.learning.sets import batadal, car, skab, tep
from benchmarks.tables import add_arguments, run_parts

PARTS = {part.__name__: part for part in (batadal, tep, skab, car)}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning", description=__doc__)
    add_arguments(parser, list(PARTS))
    parser.add_argument("--recordings", type=Path, required=True, metavar="DIR")
    given = parser.parse_args(arguments)
    for name in given.parts:
        if not (given.recordings / name).is_dir():
            parser.error(f"{given.recordings} has no folder {name}.")
    threadpool_limits(1)
    parts = {name: PARTS[name] for name in given.parts}
    return run_parts(parts, given.recordings, given.output / "learning", {})[1]


if __name__ == "__main__":
    sys.exit(main())
