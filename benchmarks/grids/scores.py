"""A verdict on a grid, against its schedule."""

from typing import NamedTuple

import numpy as np

import nisme_jax as nisme
from benchmarks.grids.simulator import Attack

VISIBLE = 80.0
"""The z² above which an attack should be named."""


class Score(NamedTuple):
    """Of one run.

    Attributes:
        visible: the attacks with z² above `VISIBLE`.
        named, listed: of those, the ones that events cover on half of their rows: under their own
            name; and under that or among the alternatives.
        false, sure: the events that mostly lie beside any attack on their channel or its
            alternatives; and those of them with a probability of 0.99 or more.
        exact: the share of rows on which every target is right. Attacks that are not visible
            may be named or not.
        missed: the visible attacks that are not named.
    """

    visible: int
    named: int
    listed: int
    false: int
    sure: int
    anomalies: int
    exact: float
    missed: list[str]


def score(result: nisme.Result, attacks: list[Attack], evidence: list[float]) -> Score:
    problem, events = result.problem, result.summary.events
    names = [*(channel.name for channel in problem.channels), *problem.model.switches]
    active = np.asarray(result.estimates.active, bool)
    true, wanted, listed = np.zeros((3, *active.shape), bool)
    for attack, z2 in zip(attacks, evidence, strict=True):
        there = attack.rows, names.index(attack.name)
        true[there], wanted[there] = True, z2 > VISIBLE
    false = []
    for event in events:
        rows = slice(event.first_row, event.last_row + 1)
        columns = [names.index(n) for n in (event.name, *event.alternatives) if n in names]
        listed[rows, columns] = True
        false += [event] * bool(true[rows, columns].any(1).mean() < 0.5)
    visible = [attack for attack, z2 in zip(attacks, evidence, strict=True) if z2 > VISIBLE]
    named, among = (
        [table[attack.rows, names.index(attack.name)].mean() >= 0.5 for attack in visible]
        for table in (active, listed)
    )
    return Score(
        visible=len(visible),
        named=int(sum(named)),
        listed=int(sum(among)),
        false=len(false),
        sure=sum(event.probability >= 0.99 for event in false),
        anomalies=len(result.summary.anomalies),
        exact=float(1 - (wanted & ~active | active & ~true).any(1).mean()),
        missed=[attack.name for attack, found in zip(visible, named, strict=True) if not found],
    )
