"""`check`: all that can be said of a model before its recording is estimated."""

import itertools
import math
from dataclasses import replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from nisme_jax.analysis import limits
from nisme_jax.analysis.confusion import alike_groups, stealthy_sets
from nisme_jax.analysis.estimability import Estimability
from nisme_jax.analysis.findings import Check, Limit
from nisme_jax.analysis.selection import Selection, Selector
from nisme_jax.analysis.survey import Survey
from nisme_jax.errors import InputError
from nisme_jax.io.traces.given import as_recording
from nisme_jax.model.modes import Mode, requested_modes
from nisme_jax.model.names import listing
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem, require_problem
from nisme_jax.model.trace import Recording, Trace
from nisme_jax.model.validate import validate

MOST_LISTED = 4096
"""With a reduced bank, `check` lists every mode only up to this many."""
MOST_PAIRS = 10_000


def check(
    problem: Problem,
    options: Options = Options(),  # noqa: B008 (it is frozen)
    trace: Any = None,
    *,
    dt: float | None = None,
) -> Check:
    """What this model can and cannot detect.

    Args:
        trace: gives the times, the inputs, the operating points and the sensors that have samples.
        dt: the sample period in seconds; by default the trace's. With neither, a continuous model
            is judged in continuous time, and the smallest attacks are for a period of about a
            hundredth of its fastest time constant.
    """
    require_problem(problem)
    trace = None if trace is None else as_recording(trace, problem.model)
    _validate(problem, trace, dt)
    survey = Survey(problem, trace, dt=dt)
    selector = Selector(survey, options)
    modes, reduced, notes = _modes(selector)
    verdicts = selector.among(modes)
    notes += reduced.notes if reduced else verdicts.notes

    normal = selector.test_of(())
    stealthy, complete_to = stealthy_sets(normal)
    smallest = min(map(len, stealthy), default=math.inf)
    sure = smallest - 1 if complete_to is None else min(smallest - 1, complete_to)
    groups = alike_groups(modes, selector.test_of)
    pairs = itertools.chain.from_iterable(itertools.combinations(group, 2) for group in groups)

    period = survey.dt
    if period is None and problem.model.time == "continuous":
        period = normal.period
        notes.append(
            f"No sample period was given. The verdicts hold for any short one; the smallest "
            f"attacks assume {period:g} s. Give a trace or dt for figures at your own period."
        )
    if not problem.channels and not problem.model.switches:
        notes.append("The model has no attack channel and no switch, so no attack is looked for.")
    if problem.mismatch and problem.channels:
        notes.append(
            "The smallest steady attacks allow for the model's errors under [mismatch]: its error "
            "states, and how large an innocent residual gets. Those from one row do not."
        )
    if idle := _idle_switches(survey):
        notes.append(
            f"At the initial state, {listing(idle)} changes nothing. An attack there shows only "
            "while the plant is away from that state."
        )
    if problem.channels and problem.model.switches:
        notes.append(
            "The number of attacks that can be located counts channels only, with no switch "
            "attacked. For the switches, see the pairs that no data can tell apart."
        )
    confidence = options.confidence or Options().confidence
    return Check(
        modes={mode: verdicts.left_out.get(mode) for mode in modes},
        reduced_modes=reduced.modes if reduced else None,
        indistinguishable=sorted(
            itertools.islice(pairs, MOST_PAIRS), key=lambda pair: len(pair[0] + pair[1])
        ),
        indistinguishable_count=sum(math.comb(len(group), 2) for group in groups),
        stealthy_sets=stealthy,
        locatable=len(problem.channels) if sure == math.inf else int(sure) // 2,
        locatable_is_exact=sure == smallest - 1,
        smallest_attacks=_smallest_attacks(normal, period, confidence),
        confidence=confidence,
        dt=period,
        notes=notes,
    )


def _validate(problem: Problem, trace: Recording | None, dt: float | None) -> None:
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"dt is {dt}. Give the sample period in seconds, a positive number.")
    if trace is None:
        outputs, inputs = (
            np.zeros((2, len(n))) for n in (problem.model.outputs, problem.model.inputs)
        )
        trace = Trace(time=[0, 1], outputs=outputs, inputs=inputs)
    with arithmetic():
        validate(problem, trace)


def _modes(selector: Selector) -> tuple[list[Mode], Selection | None, list[str]]:
    """The modes to list, the reduced set if it is within the limit, and notes on either."""
    problem, options = selector.survey.problem, selector.options
    notes, modes, reduced = [], None, None
    try:
        modes = requested_modes(problem, options)
    except InputError as error:
        if not isinstance(options.modes, str):
            raise
        if options.modes == "all":
            notes.append(f"This bank cannot be run as it is. {error}")
    try:
        reduced = selector.reduced()
    except InputError as error:
        if modes is None or options.modes == "reduced":
            raise
        return modes, None, [f"The reduced set was not found. {error}"]
    if modes is None or (options.modes == "reduced" and len(modes) > MOST_LISTED):
        singles = requested_modes(problem, replace(options, max_attacked=0))
        singles += [(channel.name,) for channel in problem.channels]
        modes = list(dict.fromkeys([*singles, *reduced.modes, *reduced.left_out]))
        notes.append(
            "There are too many modes to list. Those shown are the single channels, the reduced "
            "set and the smallest that fail; every subset of a reduced mode is estimable."
        )
    return modes, reduced, notes


def _smallest_attacks(test: Estimability, dt: float | None, confidence: float) -> dict[str, Limit]:
    """Each channel's limits, at the linearisation that shows it best.

    The steady limit allows for the mismatch. The paper's filter knows none, nor does its limit.
    """
    problem, z = test.survey.problem, NormalDist().inv_cdf((1 + confidence) / 2)
    mismatch, period = problem.mismatch, dt or problem.mismatch.limits.period
    initial = limits.square_root(problem.initial.covariance)
    start = limits.with_unit_errors(initial, len(mismatch.states))
    points = test.points[:: max(1, len(test.points) // 3)]
    step = partial(limits.stepped, present=test.survey.present, model=test.model, dt=period)
    systems = [step(point) for point in points]
    augmented = [step(p, errors=mismatch.states) for p in points] if mismatch.states else systems
    steady = np.array([limits.steady_deviations(system, start) for system in augmented])
    steady *= np.sqrt([limits.inflation(mismatch.limits, c, period) for c in problem.channels])
    found = {}
    for index, name in enumerate(test.names):
        best = int(steady[:, index].argmin())
        estimable = test.cause(1 << index) is None
        row = limits.row_deviation(systems[best], initial, index) if estimable else math.inf
        sizes = (float(z * sd) if sd < math.inf else None for sd in (row, steady[best, index]))
        found[name] = Limit(*sizes)
    return found


def _idle_switches(survey: Survey) -> list[str]:
    row, state = survey.rows[0], np.asarray(survey.problem.initial.mean)
    normal = survey.at(row, state, ())
    return [
        name
        for name in survey.problem.model.switches
        if all(
            np.array_equal(a.value, b.value)
            for a, b in zip(normal, survey.at(row, state, (name,)), strict=True)
        )
    ]
