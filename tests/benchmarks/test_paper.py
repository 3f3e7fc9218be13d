"""The paper's second case study, at full length on one seed."""

from dataclasses import replace

import pytest

from benchmarks import paper, scoring
from nisme_jax.estimate import estimate
from nisme_jax.io.config import load_config
from nisme_jax.simulate import simulate


@pytest.mark.parametrize(("confidence", "least", "most"), [(0.8, 0.31, 0.37), (0.9973, 0.78, 1)])
def test_the_share_of_exact_samples(confidence, least, most):
    config = load_config(paper.CONFIGS / "ieee68_case2.toml")
    trace, truth = simulate(config.problem, config.scenario, seed=11)
    result = estimate(config.problem, trace, replace(config.options, confidence=confidence))
    active = scoring.true_attacks(config.problem, truth, len(trace))[1]
    assert least <= (result.estimates.active == active).all(1).mean() <= most
