"""Modes and traces spread over three CPU devices, which divide neither evenly."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
from benchmarks import cases
from nisme_jax import estimate, online
from nisme_jax.bank import driver, plan

assert jax.local_device_count() == 3
driver._WORTH_COMPILING = plan._WORTH_SHARING = 0
driver._WORTH_A_DEVICE = 1
case = cases.small(100)
traces = [case.simulate(seed)[0] for seed in range(4)]
rows = [online.read_rows(trace) for trace in traces]
runs = [
    estimate(case.problem, traces[0], case.with_options(gains=gains).options)
    for gains in ("exact", "auto")
]
bank = online.make_bank(case.problem, [mode.attacked for mode in runs[0].summary.modes])
alone = jax.jit(lambda rows: online.scan(case.problem, bank, rows, lambda s, e: (s, e))[1])
states, evidence = alone(rows[0])
best = np.asarray(states.log_probability).argmax(1)
for run, tolerance in zip(runs, (1e-10, 1e-3)):
    sums = [mode.log_likelihood for mode in run.summary.modes]
    np.testing.assert_allclose(sums, evidence.log_likelihood.sum(0), rtol=tolerance)
    wanted = np.asarray(evidence.state)[np.arange(100), best]
    errors = abs(run.estimates.state[1:] - wanted) / run.estimates.state_sd[1:]
    assert errors.max() <= 10 * tolerance

_, spread = online.scan_traces(case.problem, bank, rows)
for got, one in zip(spread, rows, strict=True):
    np.testing.assert_allclose(got, alone(one)[1].log_likelihood, rtol=1e-9)
print("alike")
"""


def test_three_devices_give_the_result_of_one():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.stdout.strip() == "alike", done.stderr
