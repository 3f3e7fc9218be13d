"""Finding the stretches that the attack-free filter cannot explain, whatever attacked them.

Blocks of steps are compared with the quietest blocks of the same recording, by the size of their
innovations and by each sensor's mean innovation. The spread among those quiet blocks sets the
thresholds, so they are tight on Gaussian noise and lenient where the model is rough.
"""

import numpy as np
from scipy import ndimage

from nisme_jax.tuning.scores import Step

_SHORT = 10
_QUIETEST = 0.15
_SIGMAS = 4.0
_ROUGH = 2.0
_MAD = 1.4826


def unexplained(steps: Step, kept: np.ndarray) -> np.ndarray:
    """Which steps to set aside. `steps` come from a fit to the `kept` ones."""
    count = len(steps.chi2)
    chi2 = np.nan_to_num(steps.chi2, nan=1e100, posinf=1e100)
    innovation = np.nan_to_num(steps.innovation).clip(-1e100, 1e100)
    flagged, roughness = np.zeros(count, bool), 1.0
    for size in (_SHORT, max(3 * _SHORT, count // 60)):
        if count < 8 * size:
            continue
        starts = np.arange(0, count - size // 2, size)
        large, level, roughness = _too_large(
            *(np.add.reduceat(v, starts) for v in (chi2, steps.dof))
        )
        lengths = np.diff(starts, append=count)
        quiet = kept & ~flagged & ~large.repeat(lengths)
        if quiet.any():
            white = innovation / _sizes(innovation[quiet])
            large |= _leaning(white, starts, np.add.reduceat(1 * quiet, starts) > lengths / 2)
        flagged |= large.repeat(lengths)
    if not flagged.any():
        return flagged
    if roughness > _ROUGH and not flagged.all():
        white = innovation / _sizes(innovation[~flagged])
        for (span,) in ndimage.find_objects(ndimage.label(flagged)[0]):
            flagged[span] = not _is_burst(white[span], chi2[span].sum() / level, steps.dof[span])
    return ndimage.binary_dilation(flagged, iterations=_SHORT)


def _too_large(chi2: np.ndarray, dof: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The blocks whose χ² stands out, the others' χ² over dof, and their spread over χ²'s own.

    The others are found by growing a set from the quietest blocks, so most may be attacked.
    """
    seen = (dof > 0) & (chi2 > 0)
    if not seen.any():
        return seen, 1.0, 1.0
    sizes, sd = np.log(chi2[seen] / dof[seen]), np.sqrt(2 / dof[seen])
    inside = sizes <= np.quantile(sizes, _QUIETEST, method="higher")
    for _ in range(30):
        centre = np.median(sizes[inside])
        z = (sizes - centre) / sd
        spread = max(1.0, _MAD * np.median(np.abs(z[inside])))
        inside = z < _SIGMAS * spread
    large = seen.copy()
    large[seen] = ~inside
    return large, float(np.exp(centre)), spread


def _leaning(white: np.ndarray, starts: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """The blocks in which some sensor's innovations have a mean."""
    samples = np.add.reduceat(1 * (white != 0), starts)
    z = np.abs(np.add.reduceat(white, starts)) / np.sqrt(samples.clip(1))
    limit, leaning = np.sqrt(2 * np.log(100 * z.size)), np.zeros(len(z), bool)
    for _ in range(3):
        usual = np.ma.median(np.ma.array(z, mask=(samples == 0) | (~quiet | leaning)[:, None]), 0)
        leaning = (z > limit * np.maximum(1, _MAD * usual.filled(np.inf))).any(1)
    return leaning


def _is_burst(white: np.ndarray, chi2: float, dof: np.ndarray) -> bool:
    """Whether a stretch is a heavy tail of rough noise, such as a bump: not huge, and no offset."""
    starts = np.arange(0, len(white), _SHORT)
    means = np.add.reduceat(white, starts) / np.add.reduceat(1 * (white != 0), starts).clip(1)
    return bool(chi2 < 100 * dof.sum() and np.median(np.abs(means), 0).max() < 3)


def _sizes(innovation: np.ndarray) -> np.ndarray:
    """Each sensor's RMS over its samples; infinite if it has none."""
    squares = (innovation**2).sum(0) / (innovation != 0).sum(0).clip(1)
    return np.where(squares > 0, np.sqrt(squares), np.inf)
