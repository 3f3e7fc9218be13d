"""The default rule on recordings, tuned on their clean parts. Writes field.json and field.md."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.field.alfa import alfa
from benchmarks.field.common import Settings
from benchmarks.field.kundur import kundur
from benchmarks.field.shipped import car, emps
from benchmarks.field.town import town
from benchmarks.field.wing import wing
from benchmarks.tables import add_arguments, run_parts

PARTS = {part.__name__: part for part in (wing, town, kundur, alfa, car, emps)}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.field", description=__doc__)
    add_arguments(parser, list(PARTS))
    parser.add_argument("--recordings", type=Path, metavar="DIR", help="holds wing/, town/, ...")
    parser.add_argument("--cases", type=Path, metavar="DIR", help="holds kundur/")
    given = parser.parse_args(arguments)
    parts = {}
    for name in given.parts:
        option = "cases" if name == "kundur" else "recordings"
        if (folder := getattr(given, option)) is None:
            print(f"{name} is left out: it needs --{option}.", file=sys.stderr)
        elif not (folder / name).is_dir():
            parser.error(f"{folder} has no folder {name}.")
        else:
            parts[name] = PARTS[name]
    if not parts:
        parser.error("there is nothing to run. Give --recordings or --cases.")
    threadpool_limits(1)
    settings = Settings(given.recordings, given.cases, given.quick)
    return run_parts(parts, settings, given.output / "field", {"quick": given.quick})[1]


if __name__ == "__main__":
    sys.exit(main())
