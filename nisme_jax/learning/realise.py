"""An ARX model as an ordinary linear `Problem`, in the user's own units.

The state holds each output less B_0 u, and then the earlier outputs and inputs that it needs.
"""

from collections.abc import Sequence

import numpy as np

from nisme_jax.learning.arx import Arx, Form
from nisme_jax.learning.samples import Samples
from nisme_jax.model.channels import Channel
from nisme_jax.model.noise import Initial, Noise
from nisme_jax.model.plant import Model
from nisme_jax.model.problem import Problem

_START = 10.0
"""The first state is unknown to this many of its column's standard deviations."""


def problem_of(
    arx: Arx, form: Form, samples: Samples, outputs: Sequence[str], inputs: Sequence[str]
) -> Problem:
    """The states depend on `form` alone, so the folds' problems share their compiled programs."""
    m, k, names = len(outputs), len(inputs), [*outputs, *inputs]
    depth = np.append(form.order + form.wanders * (form.order > 0), [form.order] * k)
    depth = depth.astype(int) * (np.ptp(samples.values, axis=0) > 0)
    # Each state is a column at a lag. The inputs at lag 0 follow the states, and are no state.
    earlier = [(c, lag) for lag in range(1, depth.max()) for c in range(m + k) if depth[c] > lag]
    entries = [*((c, 0) for c in range(m)), *earlier, *((c, 0) for c in range(m, m + k))]
    n, place = m + len(earlier), {entry: index for index, entry in enumerate(entries)}

    reading = np.eye(n + k)  # from (state, u) to each entry's own value
    reading[:m, n:] = arx.B[0]
    step = np.zeros((n, n + k))
    for (column, lag), index in place.items():
        step[:m, index] = arx.A[lag, :, column] if column < m else arx.B[lag + 1, :, column - m]
    for column, lag in earlier:
        step[place[column, lag], place[column, lag - 1]] = 1

    columns = [column for column, _ in entries]
    mean, scale = samples.mean[columns], samples.scale[columns]
    step, sensing = (t * scale[: len(t), None] / scale for t in (step @ reading, reading[:m]))
    direct = " less inputs" * form.direct
    model = Model.linear(
        A=step[:, :n],
        B=step[:, n:],
        C=sensing[:, :n],
        D=sensing[:, n:],
        constant=mean[:n] - step @ mean + np.pad(arx.c, (0, n - m)) * scale[:n],
        output_constant=mean[:m] - sensing @ mean if form.direct else None,
        states=_distinct(
            [name + direct for name in outputs], [f"{names[c]}[-{lag}]" for c, lag in earlier]
        ),
        outputs=outputs,
        inputs=inputs,
        time="discrete",
        uneven_rows=True,
    )
    process = np.pad(arx.covariance, (0, n - m)) * np.outer(scale[:n], scale[:n])
    noise = Noise(process, samples.noise * scale[:m] ** 2)
    start = Initial(mean[:n], (_START * scale[:n]) ** 2)
    return Problem(model, noise, start, [Channel(sensor=name) for name in outputs])


def _distinct(kept: list[str], others: Sequence[str]) -> list[str]:
    for name in others:
        while name in kept:
            name += "'"
        kept.append(name)
    return kept
