"""This machine's matrix-product peak, and the share of it that the bank achieves."""

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.cases import Case
from benchmarks.speed.timing import Settings, Timing, stopwatch
from benchmarks.tables import Table
from nisme_jax.cli.process import usable_cores
from nisme_jax.model.modes import requested_modes
from nisme_jax.model.precision import arithmetic


def share_of_peak(case: Case, times: dict[str, Timing], steps: int, settings: Settings) -> Table:
    """The peak is the best rate of one large product, by XLA or, on a CPU, by NumPy's BLAS."""
    size = settings.size(2048 if settings.device == "cpu" else 8192, 128)
    matrix = np.random.default_rng(0).normal(size=(size, size)).astype(settings.precision)
    with arithmetic(settings.precision):
        placed, product = jnp.asarray(matrix), jax.jit(jnp.matmul)
        products = {"XLA": stopwatch(lambda: product(placed, placed), 5)[0]}
    if settings.device == "cpu":
        with threadpool_limits(usable_cores()):
            products["BLAS"] = stopwatch(lambda: matrix @ matrix, 5)[0]
    rates = {
        f"{name}, one large product": 2 * size**3 / min(t.runs) for name, t in products.items()
    }
    peak = max(rates.values())

    model = case.problem.model
    n, m = len(model.states), len(model.outputs)
    work = steps * len(requested_modes(case.problem, case.options))
    # The exact step's cubic terms: five square products, CᵀC, two Cholesky factors and an inverse.
    rates["nisme-jax, exact"] = (
        work * (10 * n**3 + 2 * m * n**2 + 5 * n**3 / 3) / times["exact"].seconds
    )
    # With held gains, all that must be done is one product of the gain with the innovation.
    rates["nisme-jax, auto"] = work * 2 * n * m / times["auto"].seconds
    return [
        {"Work": name, "GFLOP/s": rate / 1e9, "Share of the peak, %": 100 * rate / peak}
        for name, rate in rates.items()
    ]
