"""Settings and fixtures for the whole suite."""

import os
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax

jax.config.update("jax_enable_x64", True)

TESTS = Path(__file__).parent
LONG_RUNNING = (
    "persistent/test_recordings.py",
    "test_tune.py",
    "persistent/test_trust.py",
    "persistent/test_persistent.py",
    "persistent/test_wide.py",
    "persistent/test_verdicts.py",
    "tuning/test_mismatch.py",
    "tuning/test_shared.py",
    "benchmarks/test_paper.py",
    "bank/test_stability.py",
    "cli/test_batches.py",  # It also compares its bytes with those of other processes.
)
"""These files go first, so that no worker is left alone with one at the end."""


def _place(path):
    name = path.relative_to(TESTS).as_posix()
    return LONG_RUNNING.index(name) if name in LONG_RUNNING else len(LONG_RUNNING)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: _place(item.path))


@pytest.fixture(scope="session", autouse=True)
def _compile_each_program_once(tmp_path_factory):
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def _optimise_only_what_runs_long(request):
    """Most tests run a program on a few rows, so optimising it would be all cost."""
    jax.config.update("jax_disable_most_optimizations", _place(request.path) == len(LONG_RUNNING))


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and recordings that lies beside the repository."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference cases and recordings (../shared) are absent")
    return folder
