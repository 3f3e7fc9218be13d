"""The HTML report of a run, the index of a batch, and the report's plots for notebooks."""

from nisme_jax.report.digest import Digest
from nisme_jax.report.page import IndexEntry, render_index, render_report
from nisme_jax.report.plots import (
    plot_attacks,
    plot_health,
    plot_modes,
    plot_signals,
    plot_states,
    plot_timeline,
)

__all__ = [
    "Digest",
    "IndexEntry",
    "plot_attacks",
    "plot_health",
    "plot_modes",
    "plot_signals",
    "plot_states",
    "plot_timeline",
    "render_index",
    "render_report",
]
