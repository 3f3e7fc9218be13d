"""A result as an HTML page, and the page's plots for notebooks."""

from nisme_jax.report.plots import (
    plot_attacks,
    plot_health,
    plot_modes,
    plot_signals,
    plot_states,
    plot_timeline,
    to_html,
)

__all__ = [
    "plot_attacks",
    "plot_health",
    "plot_modes",
    "plot_signals",
    "plot_states",
    "plot_timeline",
    "to_html",
]
