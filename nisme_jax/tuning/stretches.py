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
# Where blocks vary this many times more than χ² does, the noise has heavy tails. A stretch is then
# set aside only if its variance is huge, or it has an offset of several standard deviations.
_ROUGH, _HUGE, _OFFSET = 2.0, 100.0, 3.0
_MAD = 1.4826


def unexplained(steps: Step, kept: np.ndarray) -> np.ndarray:
    """Which steps to set aside. `steps` come from a fit to the `kept` ones."""
    count, dof = len(kept), np.asarray(steps.dof)
    chi2 = np.nan_to_num(steps.chi2, nan=1e100, posinf=1e100)
    innovation = np.nan_to_num(np.asarray(steps.innovation)).clip(-1e100, 1e100)
    flagged, roughness = np.zeros(count, bool), 1.0
    for size in (_SHORT, max(3 * _SHORT, count // 60)):
        if count < 8 * size:
            continue
        starts = np.arange(0, count - size // 2, size)
        lengths, rest = np.diff(starts, append=count), ~_widened(flagged)
        sums = np.add.reduceat([chi2 * rest, dof * rest], starts, 1)
        found = _too_large(*sums)[0]
        white = _standardised(innovation, kept & rest & ~found.repeat(lengths))
        suspect = np.add.reduceat(1 * rest, starts) < 0.7 * lengths
        found |= _leaning(white * rest[:, None], starts, found, suspect)
        roughness = _too_large(*(sums * ~found))[1]
        flagged |= found.repeat(lengths)
    flagged = _widened(flagged)
    if roughness > _ROUGH and not flagged.all():
        white = innovation / _sizes(innovation[~flagged])
        level = chi2[~flagged].sum() / dof[~flagged].sum().clip(1)
        for (span,) in ndimage.find_objects(ndimage.label(flagged)[0]):
            huge = chi2[span].sum() > _HUGE * level * dof[span].sum()
            flagged[span] = huge or _has_offset(white[span])
    return flagged


def _widened(flagged: np.ndarray) -> np.ndarray:
    return ndimage.binary_dilation(flagged, iterations=_SHORT)


def _too_large(chi2: np.ndarray, dof: np.ndarray) -> tuple[np.ndarray, float]:
    """The blocks whose χ² stands out, and the others' spread as a multiple of χ²'s own.

    The others are found by growing a set from the quietest blocks, so most may be attacked.
    """
    seen = (dof > 0) & (chi2 > 0)
    if not seen.any():
        return seen, 1.0
    sizes, sd = np.log(chi2[seen] / dof[seen]), np.sqrt(2 / dof[seen])
    inside = sizes <= np.quantile(sizes, _QUIETEST, method="higher")
    for _ in range(30):
        centre = np.median(sizes[inside])
        z = (sizes - centre) / sd
        spread = max(1.0, _MAD * np.median(np.abs(z[inside])))
        inside = z < _SIGMAS * spread
    large = seen.copy()
    large[seen] = ~inside
    return large, spread


def _leaning(
    white: np.ndarray, starts: np.ndarray, large: np.ndarray, suspect: np.ndarray
) -> np.ndarray:
    """The blocks in which some sensor's innovations have a mean. A `suspect` one needs less."""
    samples = np.add.reduceat(1 * (white != 0), starts)
    z = np.abs(np.add.reduceat(white, starts)) / np.sqrt(samples.clip(1))
    usable = np.ma.array(z, mask=(samples == 0) | large[:, None])
    limit = np.sqrt(2 * np.log(100 * z.size))
    # Where a sensor leans in every block, the search starts from those that lean least.
    highest = np.maximum(limit, np.ma.min(usable, 0).filled(np.inf))
    for _ in range(10):
        usual = np.ma.median(np.ma.masked_where(z > highest, usable), 0).filled(np.inf)
        highest = limit * np.maximum(1, _MAD * usual)
    return (z > highest * np.where(suspect, 0.55, 1)[:, None]).any(1)


def _has_offset(white: np.ndarray) -> bool:
    """Whether some sensor is far off for most of a stretch, as it is not in a bump."""
    starts = np.arange(0, len(white), _SHORT)
    means = np.add.reduceat(white, starts) / np.add.reduceat(1 * (white != 0), starts).clip(1)
    return bool(np.median(np.abs(means), 0).max() > _OFFSET)


def _standardised(innovation: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """Each sensor's innovation, and the part that the others do not predict, at unit size."""
    white = innovation / _sizes(innovation[quiet])
    sensors, sample = white.shape[1], white[quiet]
    if sensors == 1 or len(sample) < 10 * sensors:
        return white
    precision = np.linalg.inv(sample.T @ sample / len(sample) + 1e-6 * np.eye(sensors))
    own = white @ precision * (white != 0)
    return np.hstack([white, own / _sizes(own[quiet])])


def _sizes(innovation: np.ndarray) -> np.ndarray:
    """Each sensor's RMS over its samples; infinite if it has none."""
    squares = (innovation**2).sum(0) / (innovation != 0).sum(0).clip(1)
    return np.where(squares > 0, np.sqrt(squares), np.inf)
