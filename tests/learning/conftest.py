import numpy as np
import pytest

NOISE = 0.05


@pytest.fixture(scope="session")
def plant():
    """Two states behind four sensors in very different units, driven by `u`."""
    A, B = np.array([[0.9, 0.1], [-0.1, 0.8]]), np.array([0.1, 0.3])
    C = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
    units, levels = np.array([1, 100, 0.01, 1]), np.array([20, 3000, 0, -5])

    def run(rows, seed):
        random = np.random.default_rng(seed)
        u, x = np.repeat(random.uniform(-1, 1, rows // 10 + 6), 10), np.zeros((rows + 50, 2))
        for k in range(len(x) - 1):
            x[k + 1] = A @ x[k] + B * u[k] + random.normal(0, 0.05, 2)
        y = (x[50:] @ C.T + random.normal(0, NOISE, (rows, 4))) * units + levels
        return {
            "time": 60.0 * np.arange(rows),
            "u": u[50:][:rows],
            **dict(zip("abcd", y.T.copy(), strict=True)),
        }

    return run
