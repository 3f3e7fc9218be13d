"""The default rule on simulated attacks and flawed models. Writes battery.json and battery.md.

Each run that goes wrong is logged with its plant, attack, flaw and seed, which `make_run` takes.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.battery import ATTACKS, FLAWS, GROUPS, PLANTS
from benchmarks.battery.parts import PARTS
from benchmarks.battery.trials import Settings, run_trials
from benchmarks.tables import add_arguments, run_parts


def main(arguments: Sequence[str] | None = None) -> int:
    given = _parser().parse_args(arguments)
    plants = list(dict.fromkeys(p for name in given.plants for p in GROUPS.get(name, [name])))
    parts = {name: PARTS[name] for name in given.parts}
    if given.quick:
        plants, given.flaws, given.attacks = (
            plants[:1],
            given.flaws[:1],
            given.attacks or ["offset"],
        )
    settings = Settings(
        plants=plants,
        conditions=list(dict.fromkeys(c for part in parts.values() for c in part.conditions)),
        seeds=list(range(given.first_seed, given.first_seed + given.seeds)),
        flaws=given.flaws,
        attacks=given.attacks,
        tuned=given.tuned,
        jobs=given.jobs,
    )
    records = run_trials(settings)
    errors = sum("error" in record for record in records)
    about = {"plants": plants, "seeds": settings.seeds, "runs": len(records), "errors": errors}
    return run_parts(parts, records, given.output / "battery", about)[1] or int(errors > 0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.battery", description=__doc__)
    add_arguments(parser, list(PARTS))
    flawed = [name for name in FLAWS if name != "exact"]
    add = parser.add_argument
    add(
        "--plants", nargs="+", choices=[*GROUPS, *PLANTS], default=list(GROUPS), help="default: all"
    )
    add("--flaws", nargs="+", choices=list(FLAWS), default=flawed, help="default: all but exact")
    add("--attacks", nargs="+", choices=ATTACKS, help="default: all, shared out among the flaws")
    add("--seeds", type=int, default=1, metavar="COUNT")
    add("--first-seed", type=int, default=0, metavar="SEED")
    add("--jobs", type=int, default=1, metavar="COUNT", help="processes, each with its own plants")
    add("--tuned", type=Path, metavar="DIR", help="keep tuned problems here, and use them again")
    return parser


if __name__ == "__main__":
    sys.exit(main())
