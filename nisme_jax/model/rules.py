"""The decision rules, by name. To add one, write a `results.rule.Rule` and list it in `RULES`."""

from typing import NamedTuple


class RuleEntry(NamedTuple):
    """Where a rule is, and what the rest of the program must know of it.

    Attributes:
        path: its class, as `module:name`. It is imported only when it runs.
        float32: it obeys `Options.precision`. Any other rule computes in float64.
        runs_modes: it runs a filter for each mode, and its summary scores each. Any other rule
            lists only the modes that it chose, with their shares of the rows.
    """

    path: str
    float32: bool = False
    runs_modes: bool = False


RULES = {
    "persistent": RuleEntry("nisme_jax.default:RefittingRule"),
    "paper": RuleEntry("nisme_jax.paper:SelectedBankRule", float32=True, runs_modes=True),
}
