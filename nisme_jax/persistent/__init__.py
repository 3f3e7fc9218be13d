"""The persistent rule: the most probable set of lasting attacks, given the whole recording.

`docs/persistent.md` states the model and the method. Start reading at `rule.py`.
"""

from nisme_jax.persistent.rule import PersistentRule

__all__ = ["PersistentRule"]
