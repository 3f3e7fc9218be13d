"""A first fit of the attack-free filter, to the rows that it can explain."""

import numpy as np

from nisme_jax.errors import InputError
from nisme_jax.tuning.fit import Fitter
from nisme_jax.tuning.scores import DIVERGED
from nisme_jax.tuning.stretches import unexplained

_ROUNDS = 6


def first_fit(plain: Fitter, kept: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A rough θ, and the steps that it is fitted to: `kept`, or else those that it explains."""
    free, rounds = plain.free, _ROUNDS if kept is None else 0
    everything = np.ones(plain.count, bool) if kept is None else kept
    start = np.zeros(len(free.labels))
    _require_a_start(plain)
    overall = plain.rough_fit("First fit", plain.rescaled(start, everything), everything)
    theta, kept = overall, everything
    for _ in range(rounds):
        quiet = ~unexplained(plain.steps(free.values(theta)), kept)
        changed = (quiet != kept).mean()
        if not changed or quiet.mean() < 0.05:
            break
        # A fit that attacks have bent is a worse start than the user's guess.
        again = plain.rescaled(start, quiet) if (kept & ~quiet).mean() > 0.1 else theta
        theta, kept = plain.rough_fit("Looking for attacks", again, quiet), quiet
        if changed < 0.01 and kept.mean() < 0.99:
            break
    if (kept == everything).all():
        return theta, kept
    loss = plain.function(kept)
    harmless = loss(overall)[0] - loss(theta)[0] < 3 + len(theta) / 2
    return (overall, everything) if harmless else (theta, kept)


def _require_a_start(plain: Fitter) -> None:
    try:
        steps = plain.steps(plain.free.given())
    except TypeError as error:
        if not any(key.startswith("model.") for key in plain.free.given()):
            raise
        raise InputError(
            "tune.params: the model needs one of these as a constant, such as a count or an "
            f"index ({str(error).splitlines()[0]}). Remove it from the list."
        ) from None
    if (steps.loss == DIVERGED).mean() > 0.5:
        raise InputError(
            "The filter leaves the finite numbers on most rows, so there is nothing to fit. Check "
            "the model's equations, model.params and initial.mean against the trace."
        )
    if not steps.dof.any():
        raise InputError("No sensor has a sample after a trace's first row. Check the columns.")
