"""A model's errors, fitted to the very recording that is being judged."""

from dataclasses import replace

import numpy as np

from nisme_jax.model.mismatch import ErrorState
from nisme_jax.model.noise import plus_variances, variances_of
from nisme_jax.model.problem import Problem, errors_of
from nisme_jax.model.trace import Recording

_SIGMAS = 3.0
"""A channel's `min_size` is read as this many standard deviations of its bias's wander."""
_LEAST_WHITE = 0.1
"""Of a sensor's stated variance. A real sensor has quirks within its stated error, which a fit to
its quiet rows would take for attacks: two PMUs part by 1σ whenever their angles wrap."""


def refitted(stated: Problem, recording: Recording) -> Problem:
    """The fit may have taken attacks for errors, so it is held to what the user has stated."""
    from nisme_jax.tuning.mismatch import fit_mismatch  # Slow to import.

    trace = recording.window(0, len(recording))
    fitted, seconds = fit_mismatch(stated, trace), float(trace.time[-1] - trace.time[0])
    least = {c.sensor: c.min_size for c in stated.channels if c.sensor and c.min_size}
    states = tuple(
        _slowed(error, least[error.name] / _SIGMAS, seconds)
        if error.kind == "bias" and error.name in least
        else error
        for error in fitted.mismatch.states
    )
    # The quiet rows may not stand for all, so the process noise is at least the stated one.
    given, process = (np.asarray(problem.noise.process) for problem in (stated, fitted))
    process = plus_variances(process, (variances_of(given) - variances_of(process)).clip(0))
    limits = replace(fitted.mismatch.limits, pauses=stated.mismatch.limits.pauses)
    mismatch = replace(fitted.mismatch, states=states, limits=limits)
    fitted = replace(fitted, noise=fitted.noise._replace(process=process), mismatch=mismatch)
    return fitted if stated.model.measurement_noises else _with_white_noise(fitted, stated)


def _with_white_noise(fitted: Problem, stated: Problem) -> Problem:
    """`fitted` with white noise added up to `_LEAST_WHITE`. The colours keep their variances."""
    outputs, covariance = fitted.model.outputs, np.asarray(fitted.noise.measurement)
    variances = variances_of(covariance)
    least = _LEAST_WHITE * variances_of(np.asarray(stated.noise.measurement))
    extra = (least - np.asarray(errors_of(fitted).white) * variances).clip(0)
    shrinking = dict(zip(outputs, variances / (variances + extra), strict=True))
    states = tuple(
        replace(error, size=error.size * shrinking[error.name]) if error.kind == "colour" else error
        for error in fitted.mismatch.states
    )
    noise = fitted.noise._replace(measurement=plus_variances(covariance, extra))
    return replace(fitted, noise=noise, mismatch=replace(fitted.mismatch, states=states))


def _slowed(bias: ErrorState, most: float, seconds: float) -> ErrorState:
    """`bias` with a time constant at which it wanders by no more than `most` in `seconds`."""
    if bias.size <= most:
        return bias
    return replace(bias, seconds=max(bias.seconds, seconds * (bias.size / most) ** 2))
