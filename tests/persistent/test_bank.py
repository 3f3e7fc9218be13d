"""The bank's likelihoods and the posterior of a hypothesis, against one dense Gaussian."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from nisme_jax import Options
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.persistent import bank
from nisme_jax.persistent.catalogue import catalogue_of
from nisme_jax.persistent.posterior import bands_of, signals_of
from nisme_jax.persistent.prior import Segment
from nisme_jax.persistent.search import table_of
from nisme_jax.persistent.tape import Stretch, Tape
from tests.kalman.systems import SOURCES, Plant, log_density

ROWS = 300
HYPOTHESES = {
    "offset": (Segment(0, 40, 280, "offset", size=5.0),),
    "drift": (Segment(2, 60, 290, "drift", slope=0.1),),
    "knee": (Segment(0, 30, 270, "drift", slope=0.1, knee=120),),
    "ramp": (Segment(1, 0, ROWS, "ramp", size=3.0, slope=0.05),),
    "noise": (Segment(1, 200, 275, "noise", noise=2.0),),
    "rough": (Segment(0, 200, 275, "rough", size=4.0, noise=2.0),),
    "walk": (Segment(3, 100, 265, "walk", size=4.0, noise=0.3),),
    "curve": (Segment(0, 100, ROWS, "curve", size=4.0, slope=0.1, noise=0.01),),
    "open": (Segment(5, 150, 260, "open"),),
    "ajar": (Segment(5, 150, 260, "ajar", size=0.15, noise=0.01),),
    "several": (
        Segment(0, 20, 90, "offset", size=5.0),
        Segment(0, 90, 270, "walk", size=5.0, noise=0.2),
        Segment(2, 70, 200, "drift", slope=0.1),
        Segment(5, 150, 260, "open"),
    ),
}


@cache
def setting():
    """A trace with gaps and three signals: its filter, its catalogue and its dense twin."""
    signals = np.zeros((ROWS, SOURCES))
    signals[40:280, 0], signals[150:260, 5], signals[60:290, 2] = 0.5, 1, np.linspace(0, 1, 230)
    trace = Plant().simulate(ROWS, 3, signals)
    trace.outputs[np.random.default_rng(0).random((ROWS, 2)) < 0.1] = np.nan
    nominal = Nominal(Plant().problem(), trace)
    found = nominal.run()
    return nominal, catalogue_of(nominal, Options(), found), Plant().dense(trace, found.present)


def law_of(segment):
    """The mean and the covariance of its signal."""
    age = np.arange(segment.rows)
    if segment.knee:
        age = age.clip(max=segment.knee - 1 - segment.first)
    since = age[:, None] - age[1:]  # the rows since each shock
    shocks = {
        "noise": np.eye(segment.rows),
        "rough": np.eye(segment.rows),
        "curve": since.clip(0),
    }.get(segment.shape, 1.0 * (since >= 0))
    covariance = segment.size**2 + segment.slope**2 * np.outer(age, age)
    mean = np.full(segment.rows, float(segment.shape in ("open", "ajar")))
    return mean, covariance + segment.noise**2 * shocks @ shocks.T


def conditioned(hypothesis):
    """Its log-likelihood ratio; and the means and variances of its signals and of the states."""
    _, catalogue, dense = setting()
    places = np.concatenate([np.arange(s.first, s.stop) * SOURCES + s.source for s in hypothesis])
    unit = catalogue.unit[places % SOURCES]
    sensed, moved = dense.sensed[:, places] * unit, dense.moved[:, places] * unit
    means, covariances = zip(*map(law_of, hypothesis), strict=True)
    mean, prior = np.concatenate(means), block_diag(*covariances)
    residual, covariance = (
        dense.residual - sensed @ mean,
        dense.covariance + sensed @ prior @ sensed.T,
    )
    nats = log_density(residual, covariance) - log_density(dense.residual, dense.covariance)
    gain = np.linalg.solve(covariance, sensed @ prior).T
    signal, posterior = mean + gain @ residual, prior - gain @ sensed @ prior
    shift = moved - dense.gain @ sensed
    state = dense.state + dense.gain @ dense.residual + shift @ signal
    return nats, signal, posterior.diagonal(), state, (shift @ posterior * shift).sum(1)


def without(hypothesis):
    """A pass with arbitrary signals taken out on these segments, and those signals."""
    nominal, catalogue, _ = setting()
    known = {segment: 0.7 + np.sin(np.arange(segment.rows)) / 10 for segment in hypothesis}
    return nominal.run(table_of(catalogue, known)), known


@pytest.mark.parametrize("taken_out", [(), HYPOTHESES["several"]], ids=["first", "later"])
def test_each_lane_has_its_hypothesis_likelihood_ratio_on_each_stretch(taken_out):
    found, known = without(taken_out)
    stretch = Stretch(range(ROWS), tuple(range(SOURCES)), taken_out)
    tape = Tape(setting()[1], found, known, [stretch] * 2)
    schedule = bank.Schedule(tape, depth=3)
    for lane, hypothesis in enumerate(HYPOTHESES.values()):
        schedule.add(0, lane, hypothesis)
        schedule.add(1, len(HYPOTHESES) - 1 - lane, hypothesis)
    gains = np.concatenate(schedule.run(bank.likelihoods))[:, : len(HYPOTHESES)]
    expected = [conditioned(hypothesis)[0] for hypothesis in HYPOTHESES.values()]
    assert_allclose(gains[tape.place(0)].sum(0), expected, rtol=1e-7)
    assert_allclose(gains[tape.place(1)].sum(0), expected[::-1], rtol=1e-7)


def test_a_stretch_counts_the_rows_after_it():
    (segment,) = hypothesis = HYPOTHESES["walk"]
    stretch = Stretch(range(segment.first, segment.stop), (segment.source,))
    schedule = bank.Schedule(Tape(setting()[1], *without(()), [stretch]), depth=3)
    schedule.add(0, 0, hypothesis)
    gains = np.concatenate(schedule.run(bank.likelihoods))
    assert gains[:, 0].sum() == pytest.approx(conditioned(hypothesis)[0], rel=1e-7)


@pytest.mark.parametrize("name", HYPOTHESES)
def test_the_signals_are_the_posterior_means_whatever_the_pass_took_out(name):
    hypothesis = HYPOTHESES[name]
    signals = signals_of(setting()[1], *without(HYPOTHESES["offset"]), hypothesis)
    joined = np.concatenate([signals[segment] for segment in hypothesis])
    assert_allclose(joined, conditioned(hypothesis)[1], atol=1e-7)


@pytest.mark.parametrize(("name", "error"), [("offset", 1e-7), ("knee", 1e-7), ("several", 0.2)])
def test_the_bands_add_the_signals_uncertainty_to_the_states(name, error):
    """They are exact for one unknown number, and otherwise come from 30 draws."""
    hypothesis, (_, catalogue, dense) = HYPOTHESES[name], setting()
    bands = bands_of(catalogue, *without(hypothesis), hypothesis)
    _, _, variance, state, added = conditioned(hypothesis)
    assert_allclose(bands.state[:, :2].ravel(), state, atol=1e-7)
    for ours, expected in (
        (np.concatenate([bands.variances[segment] for segment in hypothesis]), variance),
        (bands.variance[:, :2].ravel(), dense.variance + added),
    ):
        shares = np.sqrt(ours[expected > 0] / expected[expected > 0])
        assert np.sqrt(np.mean((shares - 1) ** 2)) < error
