"""Tuning as the command does, and a result's findings as stretches of time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import nisme_jax as nisme
from benchmarks import trials
from nisme_jax.io.config import Config
from nisme_jax.io.tuned import settings_of

Span = tuple[float, float]


@dataclass(frozen=True)
class Settings:
    """`quick` cuts the fit and the lists of files short, so its figures mean nothing."""

    recordings: Path
    cases: Path
    quick: bool = False


class Finding(NamedTuple):
    """An event, or an anomaly under the name of its first suspect. Times are in seconds."""

    name: str
    start: float
    end: float
    probability: float | None = None

    @property
    def is_event(self) -> bool:
        return self.probability is not None

    def overlaps(self, span: Span) -> bool:
        return self.start <= span[1] and span[0] <= self.end

    def __str__(self) -> str:
        times = f"{self.start:.1f} to {self.end:.1f} s"
        if self.is_event:
            return f"{self.name} {times} (p = {self.probability:.2f})"
        return f"anomaly {times} ({self.name})"


def load(path: Path, settings: Settings) -> Config:
    return nisme.load_config(path, ["tune.max_iterations=2"] if settings.quick else [])


def read(config: Config, path: Path) -> nisme.Trace:
    return trials.recording(config, path)[0]


def tuned(config: Config, clean: Sequence[nisme.Trace]) -> nisme.Problem:
    return nisme.tune(config.problem, list(clean), config.options, settings_of(config)).problem


def findings(result: nisme.Result) -> list[Finding]:
    found = [Finding(e.name, e.start, e.end, e.probability) for e in result.summary.events]
    for anomaly in getattr(result.summary, "anomalies", ()):
        found.append(
            Finding(next(iter(anomaly.suspects), "no suspect"), anomaly.start, anomaly.end)
        )
    return sorted(found, key=lambda finding: finding.start)


def listed(found: Iterable[Finding], most: int = 8) -> str:
    phrases = [str(finding) for finding in found]
    rest = [f"and {len(phrases) - most} more"] if len(phrases) > most else []
    return "; ".join(phrases[:most] + rest) or "nothing"
