"""The TOML config: from a file to a problem, its options and its scenario."""

from nisme_jax.io.config.load import PATH_KEYS, Config, load_config

__all__ = ["PATH_KEYS", "Config", "load_config"]
