"""The signatures of steps and ramps, against filtering a trace with and without them."""

from functools import partial

import numpy as np
import pytest

from nisme_jax.kalman.nominal import Nominal
from nisme_jax.kalman.signatures import RAMP, STEP, signatures_of
from tests.kalman.systems import SOURCES, Plant

SETTLING = Plant(errors=(0.4, 0.0, 0.05))


def chi2_of(nominal, clean, shape, source, stop, rows):
    """Of a signal on so many rows before `stop`, which ends at 1."""
    signals = np.zeros_like(clean.signals)
    signals[stop - rows : stop, source] = np.arange(1, rows + 1) / rows if shape == RAMP else 1
    return ((nominal.run(signals).steps.white - clean.steps.white) ** 2).sum()


@pytest.mark.parametrize("shape", [STEP, RAMP])
def test_under_settled_gains_one_row_stands_for_all(shape):
    nominal = Nominal(SETTLING.problem(), SETTLING.simulate(1024))
    clean = nominal.run()
    signatures = signatures_of(clean)
    for source, w in enumerate(clean.smoothed.information[512]):
        chi2 = partial(chi2_of, nominal, clean, shape, source)
        for level in (0, 3, 8):
            rows = 1 << level
            rho, ending = (t[level, shape, source] for t in (signatures.rho, signatures.ending))
            assert rho * rows * w == pytest.approx(chi2(600, rows), rel=1e-6)
            assert ending == pytest.approx(chi2(1024, rows), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("shape", [STEP, RAMP])
def test_with_gaps_each_row_has_its_own_gains(shape):
    trace = Plant().simulate(203)
    trace.outputs[np.random.default_rng(0).random((203, 2)) < 0.3] = np.nan
    nominal = Nominal(Plant().problem(), trace)
    clean = nominal.run()
    ending = signatures_of(clean).ending[:, shape]
    for level, source in np.ndindex(len(ending), SOURCES):
        expected = chi2_of(nominal, clean, shape, source, 203, 1 << level)
        assert ending[level, source] == pytest.approx(expected, rel=1e-8, abs=1e-12)
