import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from nisme_jax.tuning.optimise import hessian, minimise


def test_a_curved_valley_beside_a_cliff():
    def function(theta):
        return (np.inf, 0 * theta) if theta.max() > 1.3 else (rosen(theta), rosen_der(theta))

    found, converged = minimise(function, np.array([-1.2, 1.0]), tolerance=1e-9, iterations=200)
    assert converged and found.theta == pytest.approx([1, 1], abs=1e-4)
    curvature = hessian(function, found, lambda done: None)
    assert curvature == pytest.approx(rosen_hess(found.theta), rel=1e-4)
