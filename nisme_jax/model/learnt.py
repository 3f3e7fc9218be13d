"""What clean traces showed, for a model that was learnt from them and knows nothing else."""

import math
from dataclasses import dataclass

import numpy as np

from nisme_jax.errors import InputError

SAME_RATE = 1.5
"""Traces whose usual steps differ by more than this factor cannot share a model. By judgement."""
_DECIMALS = 9
"""A column with this many decimal places or more counts as written with all its digits."""
_ROUNDING = 1e-4
"""In units of the last decimal place: how far binary rounding may move a sample from a multiple."""


@dataclass(frozen=True)
class Seen:
    """One column of the clean traces.

    Attributes:
        low, high: its range.
        resolution: the last decimal place that it was written with; 0 for all digits.
        repeats: the most samples in a row with one value.
        checked: the other columns predict it, so a lie can be told from a real change.
    """

    name: str
    low: float
    high: float
    resolution: float = 0.0
    repeats: float = 1.0
    checked: bool = False


@dataclass(frozen=True)
class Learnt:
    """The limits on the misfit of all columns together, as `detect.misfit` measures it.

    Attributes:
        centre, spread: its median and robust standard deviation on held-out clean rows.
        reference: in those deviations, the level above which a row speaks for an anomaly.
        change: in the same unit, the cost of starting or ending one.
    """

    centre: float
    spread: float
    reference: float
    change: float
    columns: tuple[Seen, ...] = ()

    def __post_init__(self) -> None:
        if not math.isfinite(self.centre):
            raise InputError(f"mismatch.learnt.centre is {self.centre}. Give a finite number.")
        for key in ("spread", "reference", "change"):
            if not 0 < (value := getattr(self, key)) < math.inf:
                raise InputError(f"mismatch.learnt.{key} is {value}. Give a positive number.")

    def column(self, name: str) -> Seen:
        """What was seen of it; an unknown range, if nothing."""
        return next((c for c in self.columns if c.name == name), Seen(name, -math.inf, math.inf))


def seen_of(name: str, column: np.ndarray, checked: bool) -> Seen:
    """`column` is NaN where it has no sample."""
    values = column[~np.isnan(column)]
    if not len(values):
        return Seen(name, -math.inf, math.inf)
    changes = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan))
    repeats = float(np.diff(changes).max()) if len(changes) > 2 else math.inf
    return Seen(
        name, float(values.min()), float(values.max()), resolution_of(values), repeats, checked
    )


def resolution_of(column: np.ndarray) -> float:
    """The largest of 1, 0.1, 0.01, … of which all samples are multiples; or 0."""
    values = column[~np.isnan(column)]
    for decimals in range(_DECIMALS if len(values) else 0):
        scaled = values * 10.0**decimals
        if np.abs(scaled - scaled.round()).max() < _ROUNDING:
            return 10.0**-decimals
    return 0.0
