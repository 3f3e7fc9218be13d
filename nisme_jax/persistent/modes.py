"""Holding the events to the modes that `[bank]` allows."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Bool

from nisme_jax.model.modes import requested_modes
from nisme_jax.model.options import Options
from nisme_jax.model.problem import Problem, event_names, target_names
from nisme_jax.model.trace import runs_of
from nisme_jax.persistent.anomalies import AnomalyRows
from nisme_jax.persistent.findings import Attack, Findings


def keep_within_limits(found: Findings, problem: Problem, options: Options) -> None:
    """What `[bank]` does not allow beside surer events is an anomaly, or else is cut short.

    Of events that are as sure in whole percents, the longer comes first.
    """

    def precedence(attack: Attack) -> tuple[float, int]:
        return -round(attack.probability, 2), -attack.rows

    kept: list[Attack] = []
    for attack in sorted(found.attacks, key=precedence):
        allowed = _allowed_rows(attack, kept, problem, options)
        if 2 * allowed.sum() >= attack.rows:
            kept += [attack.on(*rows) for rows in (attack.first + runs_of(allowed)).tolist()]
            continue
        name = target_names(problem)[attack.target]
        limit = "max_attacked" if attack.target < len(problem.channels) else "max_switched"
        key = limit if isinstance(options.modes, str) else "modes"
        note = f"{name} looks attacked too, but bank.{key} rules that out."
        found.anomalies.append(AnomalyRows(attack.first, attack.stop, (name,), note))
    found.attacks = kept


def _allowed_rows(
    attack: Attack, kept: Sequence[Attack], problem: Problem, options: Options
) -> Bool[np.ndarray, "rows"]:
    """On which of its rows `attack` makes an allowed mode with those `kept`."""
    together = [attack, *(other for other in kept if other.overlaps(attack.first, attack.stop))]
    edges = [row for one in together for row in (one.first, one.stop)]
    changes = np.unique(np.clip(edges, attack.first, attack.stop))
    modes = ({one.target for one in together if one.overlaps(*run)} for run in pairwise(changes))
    return np.repeat([_is_allowed(mode, problem, options) for mode in modes], np.diff(changes))


def _is_allowed(targets: set[int], problem: Problem, options: Options) -> bool:
    if not isinstance(options.modes, str):
        signals = {target_names(problem)[target] for target in targets}
        return any(signals <= set(mode) for mode in requested_modes(problem, options))
    names = {event_names(problem)[target] for target in targets}
    switched = len(names.intersection(problem.model.switches))
    attacked = len(names) - switched
    if options.max_attacked is not None and attacked > options.max_attacked:
        return False
    return options.max_switched is None or switched <= options.max_switched
