"""How well the other columns predict each one, and which columns wander by themselves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import signal

from nisme_jax.learning.samples import Samples

_LAGS = (4, 16, 64)
"""The time constants, in rows, of the low-pass copies of a column that help to predict others."""
_RIDGES = (1e-4, 1e-2, 1.0)
_BLOCKS, _WANDERING = 10, 1 / 3
"""A column wanders if the means of its tenths hold over a third of its variance. Its level is then
no guide to a later recording's. Set on the SKAB files."""
_TIED = 0.97
"""Unless the others explain this share of it: then they wander together, as a car's wheels do."""
CHECKED = 0.5
"""A column can be checked against the others if they explain half of its variance."""


class Redundancy(NamedTuple):
    """For each output.

    Attributes:
        explained: the share of its held-out variance that the other columns explain.
        wanders: it is to be judged by its changes, and not by its level.
    """

    explained: Float[np.ndarray, "m"]
    wanders: Bool[np.ndarray, "m"]


def redundancy_of(samples: Samples, folds: Int[np.ndarray, "rows"]) -> Redundancy:
    """`folds` gives each row's held-out block, or −1 if it is set aside."""
    values, m, used = samples.values, len(samples.noise), folds >= 0
    smooth = [signal.lfilter([1 / lag], [1, 1 / lag - 1], values - values[0], 0) for lag in _LAGS]
    table = np.stack([values, *(copy + values[0] for copy in smooth)], 2)[used]
    errors = [_held_out(table, folds[used], m, ridge) for ridge in _RIDGES]
    outputs, known = samples.outputs[used], samples.known[used, :m]
    variance = np.where(np.ptp(outputs, axis=0) > 0, outputs.var(0), np.nan)
    left = np.min([(error**2 * known).sum(0) for error in errors], 0) / known.sum(0).clip(1)
    explained = np.nan_to_num(1 - left / variance).clip(0)
    slow = np.var([block.mean(0) for block in np.array_split(outputs, _BLOCKS)], 0) / variance
    return Redundancy(explained, (slow > _WANDERING) & (explained < _TIED))


def _held_out(
    table: Float[np.ndarray, "rows columns copies"], folds: np.ndarray, m: int, ridge: float
) -> Float[np.ndarray, "rows m"]:
    """Each output's residual on all copies of the other columns.

    With Λ the inverse of the Gram matrix, the residuals of a block b are Λ_bb⁻¹ (Λ x)_b.
    """
    (rows, _, copies), errors = table.shape, np.zeros((len(table), m))
    flat, own = table.reshape(rows, -1), np.arange(m * copies).reshape(m, copies)
    gram, total = flat.T @ flat, flat.sum(0)
    for fold in np.unique(folds):
        held = flat[folds == fold]
        mean = (total - held.sum(0)) / (rows - len(held))
        covariance = (gram - held.T @ held) / (rows - len(held)) - np.outer(mean, mean)
        precision = np.linalg.inv(covariance + ridge * np.eye(len(covariance)))
        first = np.linalg.inv(precision[own[:, :, None], own[:, None]])[:, 0]
        errors[folds == fold] = (held - mean) @ np.einsum("xmc,mc->xm", precision[:, own], first)
    return errors
