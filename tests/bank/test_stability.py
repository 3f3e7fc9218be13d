"""The stability theorem, by Monte Carlo on a nonlinear plant."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.stability import monte_carlo, normalised

RUNS, ROWS, SETTLED = 300, 200, 100


@pytest.fixture(scope="module")
def errors():
    return monte_carlo(RUNS, ROWS)


def test_errors_decay_from_a_wrong_start_to_a_floor(errors):
    for error in (errors.state, errors.attack[..., :1], errors.attack[..., 1:]):
        size = np.quantile(np.linalg.norm(error, axis=-1), 0.95, axis=0)
        floor = np.median(size[SETTLED:])
        assert size[0] > 3 * floor
        assert (size < size[0] * np.exp(-0.1 * np.arange(ROWS - 1)) + 1.5 * floor).all()
        assert np.median(size[-30:]) == pytest.approx(floor, rel=0.1)


def test_the_covariance_stays_bounded_above_and_below(errors):
    sizes = np.linalg.eigvalsh(errors.covariance)
    assert sizes.min() > 1e-7 and sizes.max() < 1
    assert sizes[:, SETTLED:].max() < 2e-4


def test_normalised_errors_follow_their_chi_square_laws(errors):
    for values, dof in (
        (normalised(errors.state, errors.covariance), 4),
        (normalised(errors.attack, errors.attack_covariance), 2),
        (errors.chi2, 2),
    ):
        assert values[:, SETTLED:].mean() == pytest.approx(dof, rel=0.05)
        assert stats.kstest(values[:, -1], stats.chi2(dof).cdf).pvalue > 0.01


@pytest.mark.parametrize("confidence", [0.75, 0.95, 0.99])
def test_false_alarms_come_at_the_stated_rate(confidence):
    clean = monte_carlo(RUNS, ROWS, attacked=False, seed=1)
    scores = clean.attack**2 / np.diagonal(clean.attack_covariance, axis1=-2, axis2=-1)
    rates = (scores[:, SETTLED:] > stats.chi2(1).ppf(confidence)).mean((0, 1))
    assert rates == pytest.approx(1 - confidence, rel=0.2)
