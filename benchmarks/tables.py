"""Running a suite's parts, and saving their tables as versioned JSON and as Markdown."""

import argparse
import json
import os
import platform
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_info

from nisme_jax.cli.process import usable_cores

Table = list[dict[str, Any]]
"""Rows that map a heading to a value. A value that is a dict goes to the JSON alone."""

_PACKAGES = ("nisme-jax", "jax", "jaxlib", "numpy", "scipy", "dynamax", "cuthbert", "filterpy")


def add_arguments(parser: argparse.ArgumentParser, parts: list[str]) -> None:
    """The options that every suite has."""
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="default: all")
    parser.add_argument("--quick", action="store_true", help="tiny runs, to try the suite out")


def run_parts(
    parts: Mapping[str, Callable[[Any], dict[str, Table]]],
    argument: Any,
    stem: Path,
    settings: dict[str, Any],
) -> tuple[dict[str, Table], int]:
    """The tables, and an exit status. A part that fails is recorded, and the others still run."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    tables: dict[str, Table] = {}
    for name, part in parts.items():
        start = time.perf_counter()
        try:
            found = part(argument)
        except Exception as error:
            traceback.print_exc()
            found = {}
            tables.setdefault("Failed", []).append({"Part": name, "Error": type(error).__name__})
        tables |= found
        _save(stem, settings, tables)
        print(_sections(found), end="\n\n", flush=True)
        print(f"{name} took {time.perf_counter() - start:.0f} s.", file=sys.stderr)
    return tables, int("Failed" in tables)


def machine() -> dict[str, Any]:
    """The hardware and the versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": usable_cores(),
        "memory_gb": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9,
        "devices": [device.device_kind for device in jax.local_devices()],
        "blas_kernels": sorted({pool.get("architecture", "") for pool in threadpool_info()}),
        "system": platform.system(),
        "versions": {"python": platform.python_version()} | {p: _version(p) for p in _PACKAGES},
    }


def _save(stem: Path, settings: dict[str, Any], tables: dict[str, Table]) -> None:
    about = machine()
    document = {"version": 1, "machine": about, "settings": settings, "tables": tables}
    stem.with_suffix(".json").write_text(json.dumps(_plain(document), indent=1), encoding="utf-8")
    heading = (
        f"{about['cores']} cores of {about['processor']}; devices: {', '.join(about['devices'])}; "
        f"jax {about['versions']['jax']}; " + ", ".join(f"{k}: {v}" for k, v in settings.items())
    )
    stem.with_suffix(".md").write_text(f"{heading}\n\n{_sections(tables)}\n", encoding="utf-8")


def _sections(tables: dict[str, Table]) -> str:
    return "\n\n".join(f"## {title}\n\n{markdown(table)}" for title, table in tables.items())


def markdown(table: Table) -> str:
    """A table with a column for every heading that any row has."""
    keys = list(dict.fromkeys(k for row in table for k in row if not isinstance(row[k], dict)))
    rows = [keys, ["---"] * len(keys), *([_cell(k, row.get(k)) for k in keys] for row in table)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in rows)


def _cell(heading: str, value: Any) -> str:
    value = _plain(value)
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return "yes" if value else "**no**"
    if heading.endswith("%"):
        return f"{value:.2f}"
    return f"{value:,.0f}" if isinstance(value, int) or 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _plain(value: Any) -> Any:
    """`value` in JSON's own types; a number that is not finite becomes null."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
