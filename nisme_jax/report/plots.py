"""The report's plots as Matplotlib figures, for notebooks and papers."""

from types import ModuleType
from typing import TYPE_CHECKING

from nisme_jax.report import charts
from nisme_jax.report.axes import TimeAxis
from nisme_jax.report.charts import Names
from nisme_jax.report.digest import Digest
from nisme_jax.report.page import render_report
from nisme_jax.report.truth import Truth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nisme_jax.estimate import Result


def plot_timeline(result: "Result", truth: Truth | None = None, *, names: Names = None) -> "Figure":
    """When each channel and switch was attacked, and when there was an anomaly or an outlier.

    Args:
        result: what `estimate` returned.
        truth: known columns to draw too, named as in the results. `simulate` gives them.
        names: the channels and switches to draw; by default all, or the most active of many.
    """
    digest, axis = _digest(result, truth)
    return _figures().lanes(charts.timeline(digest, axis, result.summary, names), axis)


def plot_attacks(result: "Result", truth: Truth | None = None, *, names: Names = None) -> "Figure":
    """The size of each attack, with its 95% band.

    Args:
        result: what `estimate` returned.
        truth: known columns to draw too, named as in the results. `simulate` gives them.
        names: the channels to draw; by default those with an attack, found or true. A switch that
            is named is drawn as 0 or 1.
    """
    digest, axis = _digest(result, truth)
    return _figures().panels(charts.attacks(digest, names), axis)


def plot_signals(result: "Result", *, names: Names = None) -> "Figure":
    """Measured against recovered outputs, and commanded against applied inputs.

    Args:
        result: what `estimate` returned.
        names: the outputs, and inputs that can be attacked, to draw; by default the attacked ones
            and then the outputs whose recovery differs most.
    """
    digest, axis = _digest(result)
    return _figures().panels(charts.signals(digest, names), axis)


def plot_states(result: "Result", truth: Truth | None = None, *, names: Names = None) -> "Figure":
    """The estimated states, with their 95% bands.

    Args:
        result: what `estimate` returned.
        truth: known columns to draw too, named as in the results. `simulate` gives them.
        names: the states to draw; by default all of a small model, or else those that move most.
    """
    digest, axis = _digest(result, truth)
    return _figures().panels(charts.states(digest, names), axis)


def plot_modes(result: "Result") -> "Figure":
    """The modes chosen most often.

    Args:
        result: what `estimate` returned.
    """
    return _figures().modes(charts.mode_shares(result.summary))


def plot_health(result: "Result") -> "Figure":
    """The misfit over time, and the outputs whose innovations are least white.

    Args:
        result: what `estimate` returned.
    """
    digest, axis = _digest(result)
    worst = charts.autocorrelations(digest, result.summary)
    return _figures().health(charts.misfit(digest), axis, worst)


def to_html(result: "Result", truth: Truth | None = None, title: str = "Trace") -> str:
    """The whole report, as the text of one offline page. Write it as UTF-8.

    Args:
        result: what `estimate` returned.
        truth: known columns to score the verdict against, named as in the results.
        title: the page's heading, such as the trace's name.
    """
    return render_report(_digest(result, truth)[0], result.summary, title)


def _digest(result: "Result", truth: Truth | None = None) -> tuple[Digest, TimeAxis]:
    rows = len(result.estimates.time)
    digest = Digest(result.problem, rows)
    digest.add(result.estimates, result.trace.window(0, rows), truth)
    return digest, TimeAxis(digest)


def _figures() -> ModuleType:
    """Matplotlib is slow to import, and the page does not need it."""
    from nisme_jax.report import figures

    return figures
