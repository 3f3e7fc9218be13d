"""A pass without the samples that say nothing of the plant: frozen, off the scale or outlying."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from nisme_jax.detect import freezes
from nisme_jax.detect.freezes import Run
from nisme_jax.detect.outliers import outliers
from nisme_jax.detect.settings import SETTINGS
from nisme_jax.kalman.nominal import Nominal, Pass
from nisme_jax.model.noise import plus_variances


@dataclass(frozen=True, eq=False)
class Screened:
    """A pass, and what it left out.

    Attributes:
        repeats: the runs of one value, from a sensor whose signal moved or that is known to pause.
        stray: the lone outliers, and those `off_scale`.
        off_scale: samples too far off for float64 to weigh them beside the others.
    """

    found: Pass
    repeats: tuple[Run, ...]
    stray: Bool[np.ndarray, "rows m"]
    off_scale: Bool[np.ndarray, "rows m"]

    @property
    def ignored(self) -> Bool[np.ndarray, "rows m"]:
        return _ignored(self.repeats, self.stray)


def first_pass(nominal: Nominal, may_widen: bool = False) -> tuple[Screened, bool]:
    """With nothing taken out; and whether `nominal`'s start was contradicted, and so widened."""
    repeats = tuple(freezes.repeats(nominal.problem, nominal.rows.outputs))
    stray = np.zeros_like(nominal.sampled)
    found = nominal.run(ignored=_ignored(repeats, stray))
    wider = _wider_start(nominal, found) if may_widen else None
    if wider is not None:
        nominal.start = nominal.start._replace(covariance=wider)
        found = nominal.run(ignored=_ignored(repeats, stray))
    screened = rescreened(nominal, Screened(found, repeats, stray, stray))
    kept = tuple(
        run
        for run in repeats
        if freezes.is_pause(nominal, run) or freezes.has_moved(nominal, screened.found, run)
    )
    if kept != repeats:
        screened = next_pass(nominal, replace(screened, repeats=kept), found.signals)
    return screened, wider is not None


def clean_pass(nominal: Nominal) -> Pass:
    """Of rows that are known to be clean, so that their repeats are no freezes."""
    none = np.zeros_like(nominal.sampled)
    return rescreened(nominal, Screened(nominal.run(), (), none, none)).found


def next_pass(nominal: Nominal, last: Screened, signals: np.ndarray) -> Screened:
    """With `signals` taken out."""
    return rescreened(nominal, replace(last, found=nominal.run(signals, last.ignored)))


def rescreened(nominal: Nominal, screened: Screened) -> Screened:
    """The same, or else a pass without the stray samples that it shows."""
    found = screened.found
    stray = off_scale = np.abs(found.steps.innovation) > SETTINGS.off_scale_sigmas
    if not stray.any():
        stray = outliers(found) & (found.signals[:, : stray.shape[1]] == 0)
    if not stray.any():
        return screened
    screened = replace(
        screened, stray=screened.stray | stray, off_scale=screened.off_scale | off_scale
    )
    return replace(screened, found=nominal.run(found.signals, screened.ignored))


def _ignored(repeats: tuple[Run, ...], stray: np.ndarray) -> np.ndarray:
    ignored = stray.copy()
    for run in repeats:
        ignored[run.first : run.stop, run.output] = True
    return ignored


def _wider_start(nominal: Nominal, found: Pass) -> Float[np.ndarray, "q q"] | None:
    """A wider initial covariance, if that pays for a change point and for being wrong.

    Each variance grows in proportion to the excess χ² of the sensors' first samples. With Δ that
    growth, and r and N at the first row, the log-likelihood gains

        (rᵀ (Δ⁻¹ + N)⁻¹ r − log|I + Δ N|) / 2
    """
    least = SETTINGS.change_nats + SETTINGS.segment_nats
    first_samples = np.unique(found.present.argmax(0)[found.present.any(0)])
    excess = (found.chi2 - found.present.sum(1))[first_samples].sum()
    if excess / 2 < least:
        return None
    # A state that was said to be known exactly has at least one step's noise to scale.
    variances = found.system.P[:2].diagonal(axis1=1, axis2=2).max(0)
    extra = excess * variances * (np.arange(len(variances)) < len(nominal.problem.model.states))
    (r, N), sd = found.adjoint(0), np.sqrt(extra)
    values, vectors = np.linalg.eigh(sd[:, None] * N * sd)
    values = values.clip(0)
    gain = (((sd * r) @ vectors) ** 2 / (1 + values) - np.log1p(values)).sum() / 2
    return plus_variances(found.system.P[0], extra) if gain > least else None
