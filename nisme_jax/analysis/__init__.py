"""What a model can and cannot detect, before any estimate is made."""

from nisme_jax.analysis.selection import Selection, select_modes

__all__ = ["Selection", "select_modes"]
