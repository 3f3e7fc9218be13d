"""Data frames and arrays as tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from nisme_jax.errors import InputError
from nisme_jax.io.traces.names import candidates
from nisme_jax.io.traces.table import MAX_COLUMNS, Table, table_of
from nisme_jax.model.plant import Model


def read_frame(frame: Any, wanted: Mapping[str, str], model: Model) -> Table:
    """Rows are counted from 0, as Python does."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, pl.DataFrame):
        return table_of(frame.columns, frame.to_series, first_row=0)
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        names, columns = [str(name) for name in frame.columns], [c for _, c in frame.items()]
        index = frame.index
        if "time" not in candidates(names, wanted) and (index.name or index.dtype.kind in "Mm"):
            names.append(wanted["time"] if index.dtype.kind in "Mm" else str(index.name))
            columns.append(index.to_series())
        return table_of(names, lambda i: _series(names[i], columns[i]), first_row=0)
    if isinstance(frame, np.ndarray) and frame.dtype.names:
        frame = {name: frame[name] for name in frame.dtype.names}
    if not isinstance(frame, Mapping):
        raise InputError(
            f"a {type(frame).__name__} has no named columns. "
            "Give a pandas or Polars frame, or a dict of arrays."
        )
    return read_arrays(frame, model, first_row=0)


def read_arrays(arrays: Mapping[Any, Any], model: Model, first_row: int = 1) -> Table:
    """A vector is a column. A matrix `y` is `y[1]`, `y[2]`, ..., or the model's signals in order
    if it is called `inputs` or `outputs`."""
    columns: list[tuple[str, Any]] = []
    for key, given in arrays.items():
        name = str(key)
        if isinstance(given, list | tuple) and not any(np.ndim(cell) for cell in given[:1]):
            columns.append((name, given))
            continue
        try:
            array = np.ma.asanyarray(given) if np.ma.isMA(given) else np.asarray(given)
        except ValueError:
            raise InputError(f"{name!r} has rows of unequal length. Make them equal.") from None
        signals = {"inputs": model.inputs, "outputs": model.outputs}.get(name, ())
        if array.dtype.names:
            columns += [(field, array[field].reshape(-1)) for field in array.dtype.names]
        elif signals and name not in (*model.inputs, *model.outputs):
            matrix = array[:, None] if array.ndim == 1 else array
            matrix = matrix if matrix.shape[1:] == (len(signals),) else matrix.T
            if matrix.shape[1:] != (len(signals),):
                raise InputError(
                    f"{name!r} has shape {array.shape}. Give it {len(signals)} columns, "
                    f"one for each of the model's {name}."
                )
            columns += zip(signals, matrix.T, strict=True)
        elif array.ndim == 1:
            columns.append((name, given if hasattr(given, "dt") else array))
        elif array.ndim == 2 and 1 in array.shape:
            columns.append((name, array.reshape(-1)))
        elif array.ndim == 2 and min(array.shape) <= MAX_COLUMNS:
            vectors = array.T if array.shape[0] >= array.shape[1] else array
            columns += [(f"{name}[{i}]", vector) for i, vector in enumerate(vectors, 1)]
    return table_of([name for name, _ in columns], lambda i: _series(*columns[i]), first_row)


def _series(name: str, given: Any) -> pl.Series:
    if isinstance(given, pl.Series):
        return given
    if hasattr(given, "isna"):  # pandas, without the need for PyArrow
        if getattr(given.dtype, "tz", None):
            utc = given.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy()
            return _series(name, utc).dt.replace_time_zone("UTC")
        if not isinstance(given.dtype, np.dtype) or given.dtype == object:
            given = given.astype(object).where(given.notna(), None)
    array = np.asarray(given)
    if array.dtype.kind in "cV":
        raise InputError(f"column {name!r} holds {array.dtype}. Give one real number in each row.")
    if array.dtype.kind in "OSU":
        cells = [c.decode(errors="replace") if isinstance(c, bytes) else c for c in array.tolist()]
        series = pl.Series([None if c is None else str(c) for c in cells], dtype=pl.String)
    else:
        kind = array.dtype.kind
        if kind in "Mm" and np.datetime_data(array.dtype)[0] not in ("ms", "us", "ns"):
            array = array.astype(f"{kind}8[us]")
        elif kind == "f" and array.itemsize != 4:
            array = array.astype(float)
        series = pl.Series(np.ascontiguousarray(array, array.dtype.newbyteorder("=")))
    return series.set(pl.Series(np.ma.getmaskarray(given)), None) if np.ma.isMA(given) else series
