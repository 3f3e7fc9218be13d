"""Made-up runs whose estimates are right by construction, so that no filter need run."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.plant import Model
from nisme_jax.model.problem import Problem
from nisme_jax.model.trace import Trace
from nisme_jax.report.digest import Digest
from nisme_jax.report.page import render_report
from nisme_jax.results.verdict import Estimates, Event, Health, ModeScore, Summary


class Run(SimpleNamespace):
    """Has the attributes of a `Result`."""

    def digest(self, truth=None):
        digest = Digest(self.problem, len(self.trace))
        digest.add(self.estimates, self.trace, truth)
        return digest

    def page(self, truth=None, **summary):
        return render_report(self.digest(truth), replace(self.summary, **summary), "A run")


def _make_run(rows=200, names=("left", "right"), attacks=((0, 50, 100, 2.0),), start=0.0):
    """One state seen by every sensor; an attack is (channel, first row, stop row, size)."""
    model = Model.linear(
        A=[[1.0]], C=np.ones((len(names), 1)), states=["level"], outputs=names, time="discrete"
    )
    channels = [Channel(sensor=name) for name in names]
    problem = Problem(model, Noise(1e-2, 1e-2), Initial(0.0, 1.0), channels)
    time = start + np.arange(rows) / 10
    state = np.sin(np.linspace(0, 9, rows))[:, None]
    attack = np.zeros((rows, len(names)))
    events = []
    for channel, first, stop, size in attacks:
        attack[first:stop, channel] = size
        times = time[first], time[stop - 1]
        events.append(Event(names[channel], *times, first, stop - 1, size, size, 0.99))
    active, ones = attack != 0, np.ones(rows)
    noise = np.random.default_rng(0).normal(0, 0.1, attack.shape)
    quiet = float(1 - active.any(axis=1).mean())
    return Run(
        problem=problem,
        trace=Trace(time=time, outputs=state + attack + noise),
        estimates=Estimates(
            time, state, np.full_like(state, 0.05), attack, 0.1 * active, active, ones, ones.copy()
        ),
        summary=Summary(
            "persistent",
            rows,
            tuple(events),
            (ModeScore((), quiet), ModeScore(tuple(names[:1]), 1 - quiet)),
            Health(True, 0.001, 1.0, (0.01,) * len(names)),
        ),
    )


@pytest.fixture
def make_run():
    return _make_run


@pytest.fixture
def awkward_names():
    """Names that are markup in HTML, CSS, Jinja or mathtext, or that strain the layout."""
    return (
        "<script>document.title='ran'</script>",
        '"><img src=x onerror="document.title=1">',
        "</style></svg>&amp; {{ 7 * 7 }}",
        r"cost $\oops{$ in US$",
        "_hidden",
        "long" * 60,
    )
