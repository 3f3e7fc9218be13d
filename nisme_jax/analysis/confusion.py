"""What no estimator can tell apart, however long it waits: this ignores the paper's conditions."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from nisme_jax.analysis.estimability import Estimability
from nisme_jax.analysis.search import Search, TooManySets, affordable_tests, as_set, members
from nisme_jax.analysis.survey import is_finite
from nisme_jax.analysis.system import TOLERANCE, System, size
from nisme_jax.analysis.zeros import Split, hidden_throughout
from nisme_jax.model.modes import Mode

_FREQUENCY = 0.37 + 0.93j
"""In balanced units. Any value that is no pole or zero gives a transfer matrix its full rank."""


def alike_groups(
    modes: Sequence[Mode], test_of: Callable[[Mode], Estimability]
) -> list[list[Mode]]:
    """The groups of modes that can each produce every recording that the others can.

    Two modes are alike if their channels' transfer functions span the same outputs, and what their
    switches change lies in that span. A mode can mimic its subsets, but not they it, so such pairs
    are alike only where the further channels add nothing.
    """
    tests = list(dict.fromkeys(map(test_of, modes)))
    effects = _switch_effects(tests)
    responses = {
        test: _responses(test, effects - effects[index]) for index, test in enumerate(tests)
    }
    groups: dict[bytes, list[Mode]] = {}
    for mode in modes:
        test = test_of(mode)
        chosen, mimicked = members(test.channels(mode)), True
        for response in responses[test]:
            left, values, _ = np.linalg.svd(response[:, chosen], full_matrices=False)
            basis = left[:, values > 10 * TOLERANCE]
            rest = np.linalg.norm(response - basis @ (basis.conj().T @ response), axis=0)
            mimicked = mimicked & (rest < 10 * TOLERANCE)
        channels, switches = np.split(np.asarray(mimicked), [len(test.names)])
        reach = np.append(channels, switches.reshape(len(tests), -1).all(1))
        groups.setdefault(reach.tobytes(), []).append(mode)
    return [group for group in groups.values() if len(group) > 1]


def stealthy_sets(test: Estimability) -> tuple[list[Mode], int | None]:
    """The smallest sets of channels on which a lasting attack can leave no trace in any output.

    The second value is None if these are all of them. If the search was cut short, it is the size
    up to which they are all.
    """
    count, budget = len(test.names), affordable_tests(len(test.model.states))
    unseen_anyway = _lasting_motions(test.systems, [])
    search = Search(lambda chosen: _lasting_motions(test.systems, chosen) <= unseen_anyway)
    complete_to = None
    try:
        search.largest(count, None, budget // 8)
    except TooManySets:
        complete_to = _by_size(search, count, budget // 2)
    flaws = sorted(search.flaws, key=lambda flaw: (flaw.bit_count(), members(flaw)))
    return [test.mode(flaw) for flaw in flaws], complete_to


def _by_size(search: Search, count: int, budget: int) -> int:
    """Try sets from the smallest up, and give the size that was finished."""
    sets = (
        chosen for k in range(1, count + 1) for chosen in itertools.combinations(range(count), k)
    )
    for tried, chosen in enumerate(sets):
        if search.flaw(as_set(chosen)) is not None or tried > budget:
            return len(chosen) - 1
    return count


def _lasting_motions(systems: Sequence[System], channels: Sequence[int]) -> float:
    """How many hidden motions do not decay; infinite if an attack of any shape can hide."""
    splits, hidden = [], []
    for system in systems:
        split = Split(system, channels)
        if (found := split.hidden()).invertible:
            if not len(found.lasting):
                return 0
            splits.append(split)
            hidden.append(found)
    if not splits:
        return np.inf
    at = int(np.argmin([len(found.lasting) for found in hidden]))
    return len(hidden_throughout(splits, hidden, at).lasting)


def _switch_effects(tests: Sequence[Estimability]) -> np.ndarray:
    """The dynamics and outputs at a few points; shape (switch states, states + outputs, points)."""
    values = np.array(
        [
            [
                np.append(point.dynamics.value, point.measurement.value[test.survey.present])
                * (1.0 if is_finite(point) else np.nan)
                for point in test.survey.nearby(test.opened)
            ]
            for test in tests
        ]
    )
    return values[:, np.isfinite(values).all((0, 2))].transpose(0, 2, 1)


def _responses(test: Estimability, changes: np.ndarray) -> list[np.ndarray]:
    """At a few linearisations, the outputs' direction for each channel, then for each change."""
    units, states = test.units, len(test.units.states)
    extra = np.hstack(list(changes))
    extra /= np.append(units.states * units.rate, units.outputs)[:, None]
    responses = []
    for system in test.systems[:: max(1, len(test.systems) // 3)]:
        shift = _FREQUENCY * (size(system.F) or 1.0) * np.eye(states)
        moved = np.linalg.solve(shift - system.F, np.hstack([system.G, extra[:states]]))
        direct = np.hstack([system.H, extra[states:]])
        response = system.C @ moved + direct
        length = np.linalg.norm(response, axis=0)
        terms = np.linalg.norm(np.abs(system.C) @ np.abs(moved) + np.abs(direct), axis=0)
        responses.append(response / np.where(length > TOLERANCE * terms, length, np.inf))
    return responses
