"""What a model can and cannot detect, before any estimate is made."""

from nisme_jax.analysis.checking import check
from nisme_jax.analysis.findings import Check
from nisme_jax.analysis.selection import Selection, select_modes

__all__ = ["Check", "Selection", "check", "select_modes"]
