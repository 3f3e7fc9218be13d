"""Real recordings, with attacks that are added to them.

A set is a folder with `clean.csv` to fit to, `held.csv` to judge, and `attacks.json`. With a
`config.toml` its model is tuned. Otherwise one is learnt, with the inputs that `inputs.json` lists.
"""

import json
import pickle
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import nisme_jax as nisme
from benchmarks import trials
from nisme_jax.io.config import Config
from nisme_jax.io.tuned import settings_of

HELD_OUT = ("robot", "house", "gasturbine")
"""The default rule is not developed on these, so they are used only when asked for by name."""


class Added(NamedTuple):
    """An entry of `attacks.json`. `kind` is "offset", "drift" (from 0 to `size`) or "frozen"."""

    channel: str
    column: str
    kind: str
    first_row: int
    last_row: int
    size: float

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.last_row + 1)

    def applied(self, frame: pd.DataFrame) -> pd.DataFrame:
        column = frame[self.column].to_numpy(float, copy=True)
        span = column[self.rows]
        if self.kind == "frozen":
            sampled = np.flatnonzero(np.isfinite(span))
            span[sampled] = span[sampled[0]]
        else:
            span += np.linspace(0, self.size, len(span)) if self.kind == "drift" else self.size
        return frame.assign(**{self.column: column})


class Fitted(NamedTuple):
    """`read` makes of a file's table what `estimate` takes."""

    problem: nisme.Problem
    options: nisme.Options
    read: Callable[[pd.DataFrame], Any]


def sets_in(root: Path, names: Sequence[str] | None = None) -> list[Path]:
    """Those named, as in "room" or "sensors/room"; by default all that are not held out."""
    found = {path.parent.name: path.parent for path in sorted(root.glob("*/*/attacks.json"))}
    wanted = [Path(name).name for name in names or found if names or name not in HELD_OUT]
    if not wanted or set(wanted) - set(found):
        raise ValueError(f"The sets in {root} are: {', '.join(found) or 'none'}.")
    return [found[name] for name in wanted]


def held_frames(folder: Path) -> Iterator[tuple[Added | None, pd.DataFrame]]:
    """As recorded, and then with each attack."""
    held = pd.read_csv(folder / "held.csv")
    yield None, held
    for entry in json.loads((folder / "attacks.json").read_text(encoding="utf-8")):
        attack = Added(*(entry[key] for key in Added._fields))
        yield attack, attack.applied(held)


def fitted(folder: Path, kept: Path | None = None) -> Fitted:
    """`kept` is a folder that keeps tuned problems. Empty it whenever `tune` has changed."""
    clean = pd.read_csv(folder / "clean.csv")
    if not (folder / "config.toml").exists():
        inputs = json.loads((folder / "inputs.json").read_text(encoding="utf-8"))
        learnt = nisme.learn(clean, inputs=inputs)
        return Fitted(learnt.problem, learnt.options, lambda frame: frame)
    config = nisme.load_config(folder / "config.toml")
    path = kept and kept / f"{folder.parent.name}-{folder.name}.pickle"
    if path and path.exists():
        leaves, rest = pickle.loads(path.read_bytes())
        model = jax.tree.unflatten(jax.tree.structure(config.problem.model), leaves)
        problem = replace(config.problem, model=model, **rest)
    else:
        traces = [_trace(config, clean)]
        problem = nisme.tune(config.problem, traces, config.options, settings_of(config)).problem
        if path:  # The model holds functions, so only its numbers are kept.
            rest = {f.name: getattr(problem, f.name) for f in fields(problem) if f.name != "model"}
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps((jax.tree.leaves(problem.model), rest)))
    return Fitted(problem, config.options, lambda frame: _trace(config, frame))


def _trace(config: Config, frame: pd.DataFrame) -> nisme.Trace:
    """By way of a file, so that the config's column names and units apply."""
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "trace.csv"), index=False)
        return trials.recording(config, path)[0]
