"""The persistent rule: the most probable set of lasting attacks, given the whole recording.

The method is in docs/persistent.md. Start reading at `rule.py`.
"""

from nisme_jax.persistent.rule import PersistentRule

__all__ = ["PersistentRule"]
