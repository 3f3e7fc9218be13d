"""Simulated attacks on eight plants in closed loop, with exact and with flawed models."""

from benchmarks.battery.attacks import ATTACKS
from benchmarks.battery.flaws import FLAWS
from benchmarks.battery.runs import GROUPS, PLANTS, Run, make_run, tuning_run
from benchmarks.battery.scores import score

__all__ = ["ATTACKS", "FLAWS", "GROUPS", "PLANTS", "Run", "make_run", "score", "tuning_run"]
