"""`python -m nisme_jax` is the `nisme` command."""

import sys

from nisme_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
