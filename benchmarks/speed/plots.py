"""The scaling plots."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.tables import Table

_AXES = {"Scaling in modes": "Modes", "Scaling in states": "States", "Scaling in length": "Steps"}


def plot_scaling(tables: dict[str, Table], path: Path) -> None:
    """Time above and memory below, with a column for each scaling table that is present."""
    titles = [title for title in _AXES if title in tables]
    if not titles:
        return
    figure = Figure(figsize=(3.8 * len(titles), 5.6), layout="constrained")
    panels = figure.subplots(2, len(titles), sharex="col", squeeze=False)
    for title, (time, memory) in zip(titles, panels.T, strict=True):
        curves: dict[str, Table] = {}
        for row in tables[title]:
            label = f"{row['Plant']}, {row['Rule']}" if "Rule" in row else "nisme-jax"
            curves.setdefault(label, []).append(row)
        for label, rows in curves.items():
            sizes, seconds = [row[_AXES[title]] for row in rows], [row["Run, s"] for row in rows]
            time.loglog(sizes, seconds, "o-", label=label)
            memory.semilogx(sizes, [row["Peak memory, MB"] for row in rows], "o-")
        linear = [seconds[-1] * size / sizes[-1] for size in sizes]
        time.loglog(sizes, linear, ":", color="grey", label="linear")
        time.set(title=title, ylabel="Run, s")
        time.legend(frameon=False, fontsize="small")
        memory.set(xlabel=_AXES[title], ylabel="Peak memory, MB")
        memory.set_ylim(0, 1.1 * memory.get_ylim()[1])
    figure.savefig(path, dpi=120)
