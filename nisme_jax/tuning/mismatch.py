"""Learning how a model errs: floors under the sensors' noise, and error states."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

from nisme_jax.model.mismatch import Mismatch
from nisme_jax.model.noise import Noise, variances_of
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.tuning.candidates import OFF, ErrorStates, along, candidates, settled, vacancies
from nisme_jax.tuning.fit import Fitter
from nisme_jax.tuning.free import MISMATCH, Free, NothingFree, Values
from nisme_jax.tuning.limits import with_limits
from nisme_jax.tuning.linearised import MOST_STATES, Linearised
from nisme_jax.tuning.quiet import first_fit
from nisme_jax.tuning.settings import TuneSettings
from nisme_jax.tuning.shared import shared_direction
from nisme_jax.tuning.whiteness import p_value, p_values

_FLOOR = 0.03  # of a sensor's deletion variance: the data can hardly tell less from none
_COLLAPSED = 0.1  # of that and of the given variance: strongly coloured noise leaves under 0.05
_LOST = 0.01  # of the given variance: more than a user's guess of a sensor is usually off by
_FALSE_ALARM = 0.01  # of the test that opens a fit of error states
_CLEAR_NATS, _NATS_EACH = 6.0, 0.5  # error states must gain odds of 400, and chance's gain each
_NEEDED_NATS, _USEFUL_NATS = 5.0, 1.5  # about 3 and 1.7 standard deviations
_NATS_A_WEIGHT = 1.0  # Akaike's price of a fitted value
_RIVAL = 4.0  # an idle error state rests near 1 standard error; a rival may need this many
_WORK = 1.5e6  # rows times the square of the number of all states, in a fit of error states
_FEWEST_ROWS, _MOST_ROWS = 1200, 4000
_QUICK_ROWS, _LARGE_ROWS = 2000, 400  # in `fit_mismatch`: for a fit, and for a large plant


class Fit(NamedTuple):
    """A fitter, and where it has got to. `stated` is what is kept of the given variances."""

    fitter: Fitter
    theta: np.ndarray
    stated: np.ndarray | None = None

    @property
    def values(self) -> Values:
        return self.fitter.free.values(self.theta)


def fit_mismatch(problem: Problem, trace: Trace) -> Problem:
    """`problem` with its noise variances and its error states fitted to one trace, in float64.

    Rows that look attacked are set aside. A plant of more than 40 states only has its noise
    rescaled.
    """
    if len(trace) < 2:
        return problem
    bare = replace(problem, mismatch=Mismatch())
    if len(problem.model.states) > MOST_STATES:
        return replace(problem, noise=_rescaled(bare, trace))
    settings = TuneSettings(process="diagonal", measurement="diagonal")
    try:
        free = Free(bare, settings, [trace])
    except NothingFree:
        return problem
    plain = Fitter(free, Linearised(bare, [trace], _QUICK_ROWS), settings.max_iterations)
    theta, kept = first_fit(plain, None)
    fit = floored(Fit(plain, theta), kept)
    if misfits(fit, kept):
        fit = with_error_states(fit, kept)
    fitted = fit.fitter.free.checked(widened(fit, kept))
    if problem.mismatch.limits.inflation:
        return replace(fitted, mismatch=replace(fitted.mismatch, limits=problem.mismatch.limits))
    return with_limits(fitted, [trace], [np.append(kept[0], kept)], clean=False)


def floored(fit: Fit, kept: np.ndarray, least: ArrayLike = 0.0) -> Fit:
    """The fit with no sensor's variance below `least`, or far below its deletion variance.

    That is the variance of a sample given all others, the other sensors' in its row among them.
    So two precise sensors of one state vouch for each other, and keep their small variances.
    """
    fitter, values = fit.fitter, fit.values
    deletion = _median(_likelihood(fit).residuals(values, kept).smoothed.deletion)
    free = fitter.free.with_floor(np.maximum(_FLOOR * np.nan_to_num(deletion), least))
    fit = Fit(fitter.over(free), free.above_floor(fit.theta))
    if np.allclose(free.shown(fit.values), free.shown(values), rtol=0.1, atol=0):
        return fit
    return _descended(fit, kept, "Fitting")


def misfits(fit: Fit, kept: np.ndarray) -> bool:
    """Whether the innovations are not white, or a sensor's variance has collapsed.

    Coloured noise can pass for process noise with innovations that are nearly white. It then
    leaves the sensor a variance far below both the given one and its deletion variance.
    """
    residuals = _likelihood(fit).residuals(fit.values, kept)
    if p_value(residuals.white) < _FALSE_ALARM:
        return True
    given, fitted = _variances(fit)
    return bool((fitted < _COLLAPSED * np.fmin(given, _median(residuals.smoothed.deletion))).any())


def with_error_states(plain: Fit, kept: np.ndarray) -> Fit:
    """A joint fit with the error states that do something; `plain` if they gain too little."""
    full = _descended(_with_candidates(plain, kept), kept, "Learning the model's errors")
    while (richer := _with_a_shared_error(full, kept)) is not None:
        full = richer
    useful = _useful(full, kept)
    if not useful.any():
        return plain
    free, count, stated = full.fitter.free, len(plain.theta), _unrefuted(full)
    assert free.errors is not None
    smooth = set(compress(free.problem.model.outputs, stated))
    useful |= [e.kind in ("colour", "bias") and e.name in smooth for e in free.errors.states]
    fewer = free.with_errors(ErrorStates(free.errors.candidates, useful))
    theta = np.append(full.theta[:count], full.theta[count:][useful[free.errors.active].repeat(2)])
    fit = _descended(Fit(full.fitter.over(fewer), theta), kept, "Learning the model's errors")
    sample = _likelihood(fit).sample(kept)
    gain = _likelihood(plain).value(plain.values, sample) - _likelihood(fit).value(fit.values, kept)
    clear = gain > _CLEAR_NATS + _NATS_EACH * useful.sum()
    return floored(fit, kept, stated)._replace(stated=stated) if clear else plain


def widened(fit: Fit, kept: np.ndarray) -> np.ndarray:
    """θ, in which the error states that the data hold few draws of are made larger."""
    errors = fit.fitter.free.errors
    if errors is None:
        return fit.theta
    count, seconds = len(errors.labels), _likelihood(fit).rows.dt[kept].sum()
    return np.append(fit.theta[:-count], errors.widened(fit.theta[-count:], seconds))


def _with_candidates(plain: Fit, kept: np.ndarray) -> Fit:
    """The start of a fit with every candidate."""
    likelihood, free = _likelihood(plain), plain.fitter.free
    model, dt = free.problem.model, likelihood.rows.dt
    white, variance, smoothed = likelihood.residuals(plain.values, kept)
    given, fitted = _variances(plain)
    stated = np.where(fitted < _LOST * given, given, 0)
    found = candidates(
        model,
        float(np.median(dt)),
        np.bincount(likelihood.trace, dt).max(),
        deviations=np.sqrt(np.maximum(_median(variance), stated)),
        p_values=p_values(white),
        information=np.asarray(smoothed.information),
        scores=np.asarray(smoothed.score),
    )
    places = found + vacancies(model, float(np.median(dt)))
    errors = ErrorStates(places, np.arange(len(places)) < len(found))
    rows = np.clip(_WORK / (len(model.states) + len(found)) ** 2, _FEWEST_ROWS, _MOST_ROWS)
    fitter = plain.fitter.over(
        free.with_errors(errors), likelihood.with_errors(errors.states, int(rows))
    )
    # A plain fit moves coloured noise from R into Q, so R starts from the whole innovation.
    theta = free.with_floor(_median(variance)).above_floor(plain.theta)
    return Fit(fitter, np.append(theta, np.zeros(len(errors.labels))))


def _with_a_shared_error(full: Fit, kept: np.ndarray) -> Fit | None:
    """The fit with one more shared error, if the sensors' innovations call for one and it pays.

    It is judged against a fit in which each sensor and state already has errors of its own.
    """
    likelihood, free, errors = _likelihood(full), full.fitter.free, full.fitter.free.errors
    assert errors is not None
    if errors.active.all():
        return None
    white, variance, _ = likelihood.residuals(full.values, kept)
    direction = shared_direction(white)
    if direction is None:
        return None
    index, places = errors.count, list(errors.candidates)
    active = np.arange(len(places)) <= index
    deviations, period = np.sqrt(np.nan_to_num(_median(variance))), np.median(likelihood.rows.dt)
    places[index] = along(places[index], direction, deviations, float(period))
    turning = free.with_errors(ErrorStates(places, active))
    start = np.pad(full.theta, (0, len(turning.labels) - len(full.theta)))
    fit = _descended(Fit(full.fitter.over(turning), start), kept, "Learning shared errors")

    values = _without_idle_weights(fit, kept, index)
    row = values[MISMATCH][index]
    without = min(likelihood.value(v, kept) for v in (full.values, _only(values, errors.active)))
    gain, sensors = without - likelihood.value(values, kept), np.count_nonzero(row[2:])
    if sensors < 2 or not gain > _CLEAR_NATS + _NATS_A_WEIGHT * np.count_nonzero(deviations):
        return None
    places[index] = settled(places[index], row)
    theta = np.append(fit.theta[: len(full.theta)], [0, fit.theta[len(full.theta) + 1]])
    return Fit(full.fitter.over(free.with_errors(ErrorStates(places, active))), theta)


def _without_idle_weights(fit: Fit, kept: np.ndarray, index: int) -> Values:
    """The fit's values, with 0 for each weight of that shared error which gains too little."""
    likelihood, values = _likelihood(fit), fit.values
    loss = likelihood.value(values, kept)
    for output in np.flatnonzero(values[MISMATCH][index, 2:]):
        trial = values | {MISMATCH: values[MISMATCH].copy()}
        trial[MISMATCH][index, 2 + output] = 0
        if (after := likelihood.value(trial, kept)) < loss + _USEFUL_NATS:
            values, loss = trial, after
    return values


def _useful(full: Fit, kept: np.ndarray) -> np.ndarray:
    """The error states that pay, beside all the others or beside those that nothing can replace.

    The second test keeps all of several that explain the same thing. An error state can be
    replaced if the others do without it once they are allowed to be larger.
    """
    likelihood, values, errors = _likelihood(full), full.values, full.fitter.free.errors
    assert errors is not None
    each = np.eye(len(errors.states), dtype=bool)[errors.active]

    def loss(active: np.ndarray, values: Values = values) -> float:
        return likelihood.value(_only(values, active), kept)

    beside_all = np.array([loss(~one) for one in each]) - loss(errors.active)
    needed, useful = beside_all > _NEEDED_NATS, beside_all > _USEFUL_NATS
    larger = values | {MISMATCH: values[MISMATCH].copy()}
    larger[MISMATCH][~errors.colour, :2] *= [_RIVAL, _RIVAL**2]
    least = loss(errors.active, larger)
    for index in np.flatnonzero(needed):
        needed[index] = loss(~each[index], larger) - least > _NEEDED_NATS
    core = each[needed].any(0)
    base = loss(core)
    for index in np.flatnonzero(~useful):
        useful[index] = base - loss(core | each[index]) > _USEFUL_NATS
    return each[useful].any(0)


def _unrefuted(full: Fit) -> np.ndarray:
    """For each output, what the data neither show nor refute of the variance that the user gave.

    A receiver that smooths its fixes has errors of metres, but noise of centimetres between rows.
    If nothing else sees its state, only the given variance tells of them. A bias that starts at
    that size then stays there. It is 0 for the other outputs.
    """
    free, (given, fitted) = full.fitter.free, _variances(full)
    assert free.errors is not None
    sizes = zip(free.errors.states, full.values[MISMATCH][:, 0], strict=True)
    biases = {error.name: size**2 for error, size in sizes if error.kind == "bias"}
    held = np.array([biases.get(name, 0.0) for name in free.problem.model.outputs])
    return np.where((fitted < _LOST * given) & (held > _LOST * given), np.fmin(held, given), 0)


def _variances(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each output's variance, as given and as fitted; NaN unless the noise is additive."""
    problem = fit.fitter.free.problem
    if problem.model.measurement_noises:
        return (np.full(len(problem.model.outputs), np.nan),) * 2
    given = problem.noise.measurement
    return variances_of(given), variances_of(fit.values.get("noise.measurement", given))


def _only(values: Values, active: np.ndarray) -> Values:
    errors = values[MISMATCH].copy()
    errors[~active, 0] = OFF
    return values | {MISMATCH: errors}


def _descended(fit: Fit, kept: np.ndarray, stage: str) -> Fit:
    return fit._replace(theta=fit.fitter.descend(stage, fit.theta, kept, fit.fitter.rough)[0].theta)


def _likelihood(fit: Fit) -> Linearised:
    assert isinstance(fit.fitter.objective, Linearised)
    return fit.fitter.objective


def _median(table: ArrayLike) -> np.ndarray:
    """Of each column's samples; NaN if it has none."""
    return np.ma.median(np.ma.masked_invalid(table), 0).filled(np.nan)


def _rescaled(problem: Problem, trace: Trace) -> Noise:
    """The noise times the median of χ² per degree of freedom, on the first rows."""
    likelihood = Linearised(problem, [trace.window(0, _LARGE_ROWS)])
    steps = likelihood.steps({}, np.ones(likelihood.count, bool))
    good = np.isfinite(steps.chi2) & (steps.chi2 > 0)
    if not good.any():
        return problem.noise
    factor = np.median(steps.chi2[good] / chdtri(steps.dof[good], 0.5))
    return Noise(*(factor * covariance for covariance in problem.noise))
