import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from nisme_jax import report
from nisme_jax.errors import InputError

PLOTS = [getattr(report, name) for name in report.__all__ if name.startswith("plot_")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", PLOTS)
def test_names_are_drawn_as_text_and_not_as_mathtext(make_run, awkward_names, plot):
    names = awkward_names[3:]
    figure = plot(make_run(names=names, attacks=[(0, 50, 100, 2.0)]))
    assert figure._repr_png_().startswith(b"\x89PNG")
    shown = [axes.get_title("left") for axes in figure.axes]
    shown += [label.get_text() for axes in figure.axes for label in axes.get_yticklabels()]
    assert ("level" if plot is report.plot_states else names[0]) in shown


def test_an_attack_is_drawn_with_its_band_and_truth_and_keeps_a_spike(make_run):
    run = make_run(rows=20_000, attacks=[(1, 12_345, 12_346, 9.0)])
    (axes,) = report.plot_attacks(run, {"attack.right": run.estimates.attack[:, 1] / 3}).axes
    band, estimate = (patch.get_xy() for patch in axes.patches)
    assert estimate[estimate[:, 1].argmax()] == pytest.approx([1234.5, 9.0], abs=1)
    assert (estimate[:, 1].max(), band[:, 1].max()) == pytest.approx((9.0, 9.196))
    assert np.max(axes.lines[0].get_ydata()) == 3.0


def test_the_default_signals_are_the_attacked_and_the_worst_fitted(make_run):
    run = make_run(names=[f"y{i}" for i in range(30)], attacks=[(17, 50, 100, 0.01)])
    run.trace.outputs[:, 23] += 5
    titles = [axes.get_title("left") for axes in report.plot_signals(run).axes]
    assert len(titles) == 4 and {"y17", "y23"} < set(titles)


def test_names_choose_the_panels_and_a_misspelt_one_gets_a_suggestion(make_run):
    run = make_run(attacks=[])
    assert report.plot_attacks(run).axes[0].get_title() == "Nothing to show"
    figure = report.plot_signals(run, names=["right", "left"])
    assert [axes.get_title("left") for axes in figure.axes] == ["right", "left"]
    with pytest.raises(InputError, match="Did you mean 'level'"):
        report.plot_states(run, names="levle")


def test_the_pages_do_not_pay_for_importing_matplotlib():
    code = "import sys, nisme_jax.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_switch_is_drawn_as_zero_or_one_when_it_is_named(make_run):
    run = make_run()
    run.problem = replace(run.problem, model=replace(run.problem.model, switches=["breaker"]))
    active = np.column_stack([run.estimates.active, np.arange(200) >= 150])
    run.estimates = run.estimates._replace(active=active)
    (line,) = report.plot_attacks(run, names="breaker").axes[0].patches
    time, value = line.get_xy().T
    np.testing.assert_array_equal(value, time >= 15)
