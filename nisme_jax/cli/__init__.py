"""The `nisme` command."""

from nisme_jax.cli.app import main

__all__ = ["main"]
