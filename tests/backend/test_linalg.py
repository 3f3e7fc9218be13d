"""The Cholesky factor of singular matrices, in any units."""

import jax
import numpy as np
import pytest

from nisme_jax.backend.linalg import cholesky, mm


@pytest.mark.parametrize("size", [3, 6, 7, 18])
def test_rounding_never_breaks_a_singular_matrix(size):
    random = np.random.default_rng(size)
    roots = random.normal(size=(20_000, size, 2)) * 10.0 ** random.uniform(-8, 8, (20_000, 1, 2))
    roots *= 10.0 ** random.uniform(-6, 6, (20_000, size, 1))
    lower = np.asarray(jax.jit(jax.vmap(lambda root: cholesky(mm(root, root.T))))(roots))
    sd = np.linalg.norm(roots, axis=2)
    error = (lower @ lower.mT - roots @ roots.mT) / (sd[:, :, None] * sd[:, None])
    assert np.abs(error).max() < 1e-13
