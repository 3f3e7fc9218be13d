"""Process upsets under a learnt model: alarms that no signals on a few sensors could explain."""

import numpy as np
from jaxtyping import Bool, Float

from nisme_jax.detect import misfit
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Pass
from nisme_jax.model.learnt import Learnt
from nisme_jax.model.trace import runs_of

_RANK_TOLERANCE = 1e-6
"""A direction with less than this share of a sensor's whole effect is rounding error."""


def upsets(found: Pass, learnt: Learnt) -> Bool[np.ndarray, "rows"]:
    """The rows of those alarms that still misfit with their likeliest sensors set free."""
    means, window = misfit.averaged(found.steps.white * found.present), SETTINGS.misfit_rows
    upset, effects = np.zeros(len(found), bool), _sensor_effects(found)
    for first, stop in runs_of(misfit.alarmed(misfit.misfit_of(means), learnt)):
        z = misfit.z_of(misfit.misfit_of(_without_best_sensors(means[first:stop], effects)), learnt)
        is_wild = (z > SETTINGS.outlier_sigmas).sum() > 2 * window  # the two edges may be
        upset[max(first - window, 0) : stop + window] |= is_wild or np.median(z) > learnt.reference
    return upset


def _sensor_effects(found: Pass) -> Float[np.ndarray, "sensors m lags"]:
    """The first Markov parameters H, C G, C F G, … from each sensor's signal to ν."""
    counts = found.present.sum(1)
    complete = np.flatnonzero(counts == counts.max())
    F, G, C, H, _ = (table[found.gains[complete[len(complete) // 2]]] for table in found.system)
    sensors, lags = slice(len(C)), range(SETTINGS.fewest_samples - 1)
    later = [C @ np.linalg.matrix_power(F, lag) @ G[:, sensors] for lag in lags]
    return np.stack([H[:, sensors], *later], 2).swapaxes(0, 1)


def _without_best_sensors(
    means: Float[np.ndarray, "rows m"], effects: Float[np.ndarray, "sensors m lags"]
) -> Float[np.ndarray, "rows m"]:
    """What any signals on the likeliest sensors leave of `means`.

    This is forward selection by orthogonal least squares (Chen, Billings and Luo, 1989). With U a
    basis of a sensor's effects, take the sensor of largest |residual · U|², and project U out of
    the residual and out of all other effects.
    """
    residual = means
    negligible = _RANK_TOLERANCE * np.linalg.norm(effects, axis=(1, 2))
    for _ in range(SETTINGS.freed_sensors):
        bases, sizes, _ = np.linalg.svd(effects, full_matrices=False)
        bases *= (sizes > negligible[:, None])[:, None]
        U = bases[(residual.T @ residual @ bases * bases).sum((1, 2)).argmax()]
        residual = residual - residual @ U @ U.T
        effects = effects - U @ (U.T @ effects)
    return np.where(means != 0, residual + np.finfo(float).tiny, 0)  # exactly 0 is no sample
