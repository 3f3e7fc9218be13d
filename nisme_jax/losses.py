"""The losses, as functions of a `Problem` that `jax.grad` and any optimiser can take."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nisme_jax.analysis import select_modes
from nisme_jax.bank.plan import prepare
from nisme_jax.bank.split import make_bank
from nisme_jax.errors import InputError
from nisme_jax.model.modes import Mode
from nisme_jax.model.options import Options
from nisme_jax.model.precision import arithmetic
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace, read_rows
from nisme_jax.model.validate import warn_of_rounding
from nisme_jax.tuning import scores
from nisme_jax.tuning.data import as_traces, as_truths, targets_of
from nisme_jax.tuning.loss import Loss
from nisme_jax.tuning.sweep import Scorer

__all__ = ["attack_free_loss", "bank_loss", "supervised_loss"]

_DEFAULTS = Options()


def attack_free_loss(problem: Problem, traces: Any, options: Options = _DEFAULTS) -> Loss:
    """−Σ log N of the attack-free mode: the EKF's negative log-likelihood.

    `traces` is a trace or a data frame, or a list of them. Each starts from `problem.initial`.
    """
    return _loss(problem, as_traces(problem, traces), options, [()], scores.ATTACK_FREE)


def bank_loss(problem: Problem, traces: Any, options: Options = _DEFAULTS) -> Loss:
    """−Σ log Σ p(mode | earlier rows) p(row | mode), over the modes that can be estimated.

    Attacks on the bank's channels do not inflate the noise, and units change only a constant.
    """
    traces = as_traces(problem, traces)
    return _loss(problem, traces, options, _bank_modes(problem, traces, options), scores.BANK)


def supervised_loss(
    problem: Problem,
    traces: Any,
    truths: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    options: Options = _DEFAULTS,
) -> Loss:
    """−Σ log p(true states and attacks | rows so far), under the bank's estimates.

    Each error counts in its own standard deviations, so the loss is least for estimates that are
    close and honest. A truth has `time` and any `state.`, `attack.` and `active.` columns.
    """
    traces = as_traces(problem, traces)
    modes = _bank_modes(problem, traces, options)
    targets = targets_of(problem, modes, as_truths(problem, traces, truths))
    scored = np.isfinite(np.hstack([targets.state, targets.attack])).any(1) | ~targets.allowed[:, 0]
    if not (scored & targets.allowed.any(1)).any():
        raise InputError(
            "The truth holds no state, and no attack that a mode of the bank can estimate. "
            'Add such columns, or set tune.loss = "auto".'
        )
    return _loss(problem, traces, options, modes, scores.SUPERVISED, targets)


def _bank_modes(problem: Problem, traces: Sequence[Trace], options: Options) -> list[Mode]:
    """The attack-free mode, then the other modes of the bank that can be estimated."""
    with arithmetic():
        found = select_modes(problem, options, max(traces, key=len)).modes
    return [(), *(mode for mode in found if mode)]


def _loss(
    problem: Problem,
    traces: Sequence[Trace],
    options: Options,
    modes: Sequence[Mode],
    scorer: Scorer,
    targets: Any = None,
) -> Loss:
    warn_of_rounding(problem, traces)
    rows = [read_rows(trace) for trace in traces]
    with arithmetic():
        bank = make_bank(problem, modes)
        plan = prepare(problem, bank, rows[0]) if options.gains == "auto" else None
    return Loss(bank, None if plan is None or plan.tied else plan, rows, targets, scorer)
