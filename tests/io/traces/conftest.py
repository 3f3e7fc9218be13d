"""Helpers for the tests of the readers."""

import pytest

from nisme_jax.io.traces import TraceFormat, open_trace
from nisme_jax.model.plant import Model


@pytest.fixture(scope="session")
def model_of():
    def make(outputs=("y",), inputs=(), time="continuous", **rest):
        return Model(
            dynamics=lambda x, *_: x,
            measurement=lambda x, *_: x,
            states=["x"],
            outputs=outputs,
            inputs=inputs,
            time=time,
            **rest,
        )

    return make


@pytest.fixture
def read(tmp_path, model_of):
    """Reads text, bytes or a path, and gives the trace, its time labels and its notes."""

    def read(content, outputs=("y",), inputs=(), time="continuous", angles=(), **format):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "trace.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        model = model_of(outputs, inputs, time, angles=angles)
        with open_trace(path, model, TraceFormat(**format)) as file:
            return file.window(0, len(file)), file.time_labels(0, len(file)), " ".join(file.notes)

    return read


@pytest.fixture
def small_batches(monkeypatch):
    """Two rows a batch, so that every rule meets the edge between batches."""
    monkeypatch.setattr("nisme_jax.io.traces.table.BATCH_CELLS", 16)
