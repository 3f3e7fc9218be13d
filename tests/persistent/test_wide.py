"""A whole grid, with every sensor, generator and line watched, from the NumPy simulator."""

import numpy as np
import pytest

import nisme_jax as nisme
from benchmarks.grids import networks
from benchmarks.grids.scores import score
from benchmarks.grids.simulator import Attack, Swing
from nisme_jax.detect.scan import Scan
from nisme_jax.io.traces.read import trace_from_frame
from nisme_jax.kalman.nominal import Nominal
from nisme_jax.kalman.signatures import signatures_of

ROWS = 700
GRID = networks.synthetic(18)  # the smallest that holds its gains
PARTIAL = GRID.with_pmus(1 / 3)
PROBLEM = networks.problem_of(GRID)

pytestmark = pytest.mark.filterwarnings("ignore:.*no sample at all")


def steady(name, first, stop, size=1.0):
    return Attack(name, first, np.full(stop - first, size))


def judged(network, attacks, options=None):
    swing, problem = Swing(network), networks.problem_of(network)
    result = nisme.estimate(problem, swing.run(ROWS, attacks, 0), options or nisme.Options())
    return result.summary, score(result, attacks, swing.evidence(attacks) if attacks else [])


def test_three_attacks_at_once_are_named_and_a_strong_one_smears_onto_no_other():
    attacks = [
        steady("PM_15", 100, 400, 5.0),
        steady("theta_9", 150, 450, 0.004),
        steady("line_2_11", 200, 500),
    ]
    found = judged(GRID, attacks)[1]
    assert (found.visible, found.named, found.false, found.anomalies) == (3, 3, 0, 0)
    assert found.exact > 0.99


def test_a_weak_line_does_not_stand_in_for_the_generator_at_its_end():
    """All eight lines at bus 1 look like its generator, and none could have that effect."""
    weak = GRID._replace(coupling=GRID.coupling / 30)
    summary, found = judged(weak, [steady("PM_1", 200, 500, 1.0)])
    assert [event.name for event in summary.events] == ["PM_1"] and found.exact > 0.99


def test_max_switched_turns_a_second_open_line_into_an_anomaly():
    lines = "line_12_15", "line_2_11"
    attacks = [steady(lines[0], 100, 400), steady(lines[-1], 150, 350)]
    summary = judged(GRID, attacks, nisme.Options(max_switched=1))[0]
    assert [event.name for event in summary.events] == [lines[0]]
    (anomaly,) = summary.anomalies
    assert anomaly.suspects == (lines[-1],) and "bank.max_switched" in anomaly.note


def test_an_idle_line_gets_a_warning_and_a_clean_run_no_finding():
    (a, b), angles = GRID.lines[-1], GRID.angles.copy()
    angles[b] = angles[a]
    summary = judged(GRID._replace(angles=angles), [])[0]
    assert not summary.events and not summary.anomalies
    assert any(GRID.switches[-1] in note and "would not show" in note for note in summary.notes)


def test_with_few_pmus_gains_are_held_and_the_tests_keep_their_variance():
    """Sources at a bus with no PMU show long after they act, also after the simulated rows."""
    trace = trace_from_frame(Swing(PARTIAL).run(1500, [], 0), PROBLEM.model)
    held, exact = Nominal(PROBLEM, trace).run(), Nominal(PROBLEM, trace, hold=False).run()
    assert held.is_held and len(held.blocks) < 100
    sd = exact.smoothed.variance**0.5
    assert np.quantile(np.abs(held.state - exact.state) / sd, 0.99) < 0.2
    assert np.quantile(np.abs(held.smoothed.variance**0.5 / sd - 1), 0.99) < 0.15
    signatures = signatures_of(held)
    scan = Scan(signatures, held, np.flatnonzero(np.isfinite(signatures.sigma)))
    assert signatures.rho.max() > 100 and scan.dispersion(np.ones(1500, bool)).largest.max() < 17


def test_coherence_is_the_share_of_a_step_that_any_signal_on_another_source_can_copy():
    """The other way: least squares over that source's responses to an impulse on every row."""
    nominal = Nominal(PROBLEM, trace_from_frame(Swing(GRID).run(ROWS, [], 0), PROBLEM.model))
    signatures = signatures_of(nominal.run())
    F, G, C, H, _ = signatures.typical
    impulses = [H]
    for _ in range(299):
        impulses, G = [*impulses, C @ G], F @ G
    impulses, keys = np.array(impulses), [source.key for source in nominal.sources]

    def responses(key):
        own = np.pad(impulses[:, :, keys.index(key)], ((300, 0), (0, 0)))
        return np.array([own[300 - row : 600 - row].ravel() for row in range(300)]).T

    def copied(key):
        copy = responses(key) @ np.linalg.lstsq(responses(key), step)[0]
        return copy @ copy / (step @ step)

    step = responses("input.PM_15")[:, 30:230].sum(1)
    found = dict(zip(keys, signatures.coherence(keys.index("input.PM_15"))[0], strict=True))
    for key in ("sensor.f_15", "switch.line_12_15", "sensor.f_9"):
        assert found[key] == pytest.approx(copied(key), abs=0.1), key
    # An angle copies the lowest frequencies, so it does better with more rows than these.
    assert found["sensor.theta_15"] > copied("sensor.theta_15") > 0.05


def test_an_angles_offset_is_not_blamed_for_a_far_stronger_attack_at_its_bus():
    """Their scores hardly correlate, but a curve on the angle can copy the generator's signal."""
    attacks = [steady("theta_15", 100, 600, 0.002), steady("PM_15", 300, 430, 4.0)]
    found = judged(GRID, attacks)[1]
    assert (found.named, found.false, found.anomalies) == (2, 0, 0) and found.exact > 0.99


def test_a_line_whose_flow_swings_is_scored_by_its_flow_on_each_row():
    """Opening a stiff line pulls its ends apart, so its effect grows severalfold."""
    stiff = GRID._replace(coupling=20 * GRID.coupling, angles=GRID.angles / 20)
    line = "line_12_15"
    summary, found = judged(stiff, [steady(line, 200, 500)])
    assert [event.name for event in summary.events] == [line]
    assert found.exact > 0.99 and not summary.anomalies


@pytest.mark.xfail(run=False, reason="the first pass is lost: an anomaly, after minutes")
def test_a_strong_attack_beside_a_bus_with_no_pmu_is_followed_from_its_onset():
    """Unchecked, the filter's angle for that bus runs away by radians."""
    network = GRID._replace(measured=np.arange(18) != 11)
    swing, attacks = Swing(network), [steady("PM_15", 150, 550, 4.0)]
    result = nisme.estimate(networks.problem_of(network), swing.run(1000, attacks, 0))
    assert score(result, attacks, [np.inf]).exact > 0.99 and not result.summary.anomalies
    assert np.abs(result.estimates.state[:, 11] - network.angles[11]).max() < 0.1
