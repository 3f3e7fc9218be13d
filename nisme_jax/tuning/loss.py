"""A loss as a function of the problem, with its data and its bank as a pytree."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import Array, Bool, Float

from nisme_jax.bank.plan import Plan
from nisme_jax.bank.split import Bank
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Row
from nisme_jax.tuning.scores import Step
from nisme_jax.tuning.sweep import Scorer, sweep_exact, sweep_shared


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Loss:
    """Call it on a problem for the loss, summed over all steps, in JAX's current precision.

    The problem may differ from the one that the loss was made for in its numbers alone.
    """

    bank: Bank
    plan: Plan | None
    rows: Sequence[Row]
    targets: Any
    scorer: Scorer = field(metadata={"static": True})

    @jax.jit
    def __call__(self, problem: Problem) -> Float[Array, ""]:
        def exact() -> Array:
            return self.steps(problem, exact=True)[0].loss.sum()

        if self.plan is None:
            return exact()
        steps, accurate = self.steps(problem)
        return jax.lax.cond(accurate, steps.loss.sum, jax.checkpoint(exact))

    def steps(self, problem: Problem, exact: bool = False) -> tuple[Step, Bool[Array, ""] | bool]:
        """Every step's result, and whether the gains were accurate."""
        if exact or self.plan is None:
            return sweep_exact(problem, self.bank, self.scorer, self.rows, self.targets), True
        return sweep_shared(problem, self.bank, self.plan, self.scorer, self.rows, self.targets)
