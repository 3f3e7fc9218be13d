"""A model's errors, fitted to the very trace that is being judged."""

from dataclasses import replace

import numpy as np

from nisme_jax.model.mismatch import ErrorState
from nisme_jax.model.noise import plus_variances, variances_of
from nisme_jax.model.problem import Problem, errors_of
from nisme_jax.model.trace import Trace
from nisme_jax.tuning.mismatch import fit_mismatch

_MIN_SIZE_SIGMAS = 3.0
"""A channel's `min_size` is this many standard deviations of its bias's change. By judgement."""
_LEAST_WHITE_SHARE = 0.1
"""Of a sensor's stated variance. A real sensor has quirks within its stated error, which a fit to
its quiet rows would take for attacks: two PMUs part by 1σ whenever their angles wrap."""
_NOTABLE_FACTOR = 2.0
"""A fitted variance is named if it is off by this. By judgement."""
_LISTED_ERRORS = 6


def refitted(stated: Problem, trace: Trace) -> Problem:
    """The fit may have taken attacks for errors, so it is held to what the user has stated."""
    fitted = fit_mismatch(stated, trace)
    fitted = _with_slow_biases(fitted, stated, seconds=float(np.ptp(trace.time)))
    fitted = _with_stated_process_noise(fitted, stated)
    limits = replace(fitted.mismatch.limits, pauses=stated.mismatch.limits.pauses)
    fitted = replace(fitted, mismatch=replace(fitted.mismatch, limits=limits))
    return fitted if stated.model.measurement_noises else _with_white_noise(fitted, stated)


def note_on(stated: Problem, fitted: Problem) -> str:
    """What to tell the user."""
    return (
        "The model does not describe this trace: its equations, its noise or a calibration is "
        f"off. {_fitted(stated, fitted)}These errors were fitted to the trace itself, so an attack "
        "that is slow, or fills it, may have been taken for one of them. Run `nisme tune` on a "
        "clean trace."
    )


def _with_slow_biases(fitted: Problem, stated: Problem, seconds: float) -> Problem:
    """`fitted`, in which no sensor's bias is likely to change by its `min_size` in `seconds`."""
    min_sizes = {c.sensor: c.min_size for c in stated.channels if c.sensor and c.min_size}
    states = tuple(
        _slowed(error, min_sizes[error.name] / _MIN_SIZE_SIGMAS, seconds)
        if error.kind == "bias" and error.name in min_sizes
        else error
        for error in fitted.mismatch.states
    )
    return replace(fitted, mismatch=replace(fitted.mismatch, states=states))


def _slowed(bias: ErrorState, most: float, seconds: float) -> ErrorState:
    """`bias` with a time constant τ such that size · √(`seconds` / τ) is no more than `most`."""
    if bias.size <= most:
        return bias
    return replace(bias, seconds=max(bias.seconds, seconds * (bias.size / most) ** 2))


def _with_stated_process_noise(fitted: Problem, stated: Problem) -> Problem:
    """The quiet rows may not stand for all, so the process noise is at least the stated one."""
    process = np.asarray(fitted.noise.process)
    lacking = variances_of(np.asarray(stated.noise.process)) - variances_of(process)
    noise = fitted.noise._replace(process=plus_variances(process, lacking.clip(0)))
    return replace(fitted, noise=noise)


def _with_white_noise(fitted: Problem, stated: Problem) -> Problem:
    """`fitted` with white noise added up to its least share. The colours keep their variances."""
    covariance = np.asarray(fitted.noise.measurement)
    variances = variances_of(covariance)
    white = np.asarray(errors_of(fitted).white) * variances
    least = _LEAST_WHITE_SHARE * variances_of(np.asarray(stated.noise.measurement))
    extra = (least - white).clip(0)
    shrinking = dict(zip(fitted.model.outputs, variances / (variances + extra), strict=True))
    states = tuple(
        replace(error, size=error.size * shrinking[error.name]) if error.kind == "colour" else error
        for error in fitted.mismatch.states
    )
    noise = fitted.noise._replace(measurement=plus_variances(covariance, extra))
    return replace(fitted, noise=noise, mismatch=replace(fitted.mismatch, states=states))


def _fitted(stated: Problem, refitted: Problem) -> str:
    """A sentence on what differs, or nothing."""
    found = []
    if not stated.model.measurement_noises:
        before = variances_of(np.asarray(stated.noise.measurement))
        after = variances_of(np.asarray(refitted.noise.measurement))
        for name, factor in zip(stated.model.outputs, after / before, strict=True):
            if max(factor, 1 / factor) > _NOTABLE_FACTOR:
                found.append(f"noise set too {'low' if factor > 1 else 'high'} on {name}")
    errors = refitted.mismatch.states
    found += [
        "an error that sensors share" if error.weights else f"a {error.kind} on {error.name}"
        for error in errors
        if error.kind != "colour"
    ]
    found += [f"coloured noise on {error.name}" for error in errors if error.kind == "colour"]
    if not found:
        return ""
    more = f" and {len(found) - _LISTED_ERRORS} more" if len(found) > _LISTED_ERRORS else ""
    return f"It suggests {', '.join(found[:_LISTED_ERRORS])}{more}. "
