"""Imports run one way."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "nisme_jax"
LAYERS = [
    *("errors", "backend", "model", "io.traces", "kalman", "detect", "results", "bank"),
    *("analysis", "scenario", "simulate", "online", "tuning", "losses", "tune", "paper"),
    *("persistent", "default", "estimate", "learning", "learn", "plants", "io", "report"),
    *("runs", "cli", "__main__"),
]


def depth(module):
    return next(i for i, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))


def test_a_layer_imports_only_from_those_before_it():
    upward = []
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = ".".join(file.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            module = (node.module or "") if isinstance(node, ast.ImportFrom) else ""
            package, _, inner = module.partition(".")
            if package == "nisme_jax" and inner and depth(inner) > depth(own):
                upward.append(f"{own} imports {inner}")
    assert upward == []
