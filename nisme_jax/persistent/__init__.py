"""The persistent rule: the most probable set of lasting attacks, given the whole recording.

`docs/persistent.md` states the model. `search` proposes pieces of attack in one pass, `refine`
improves them by their exact likelihood, and `smooth` gives sizes and states.
"""

from nisme_jax.persistent.rule import PersistentRule

__all__ = ["PersistentRule"]
