"""The arrays in a MATLAB file."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nisme_jax.io.traces.table import check_loadable, optional_library, reading


def load_mat(path: Path) -> dict[str, np.ndarray]:
    """Numeric arrays and lists of text. A struct's field goes by its own name where that is
    unique, and otherwise as `struct.field`."""
    check_loadable(path.stat().st_size)
    with reading("a MATLAB file"), path.open("rb") as file:
        hdf5 = file.read(10) == b"MATLAB 7.3"
        file.seek(0)
        arrays = dict(_load_hdf5(file) if hdf5 else _load_classic(file))
    leaves = Counter(key[-1] for key in arrays)
    return {key[-1] if leaves[key[-1]] == 1 else ".".join(key): v for key, v in arrays.items()}


def _load_classic(file: Any) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    from scipy.io import loadmat, whosmat

    def walk(struct: Mapping[str, Any], above: tuple[str, ...]) -> Iterator[Any]:
        for name, value in struct.items():
            if isinstance(value, dict):
                yield from walk(value, (*above, name))
            elif not name.startswith("__") and type(value) in (np.ndarray, int, float):
                yield (*above, name), np.asarray(value)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Unreadable variable")
        check_loadable(sum(8 * int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(file)))
        file.seek(0)
        return walk(loadmat(file, simplify_cells=True), ())


def _load_hdf5(file: Any) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    h5py = optional_library("h5py", "a MATLAB 7.3 file")
    found = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        # Text and objects are stored as integers too; only the attribute tells them apart.
        kind = np.bytes_(item.attrs.get("MATLAB_class", b""))
        numeric = kind.startswith((b"double", b"single", b"int", b"uint", b"logical"))
        if numeric and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs):
            found[tuple(name.split("/"))] = item

    with h5py.File(file) as archive:
        archive.visititems(visit)
        check_loadable(sum(item.nbytes for item in found.values()))
        for key, item in found.items():
            yield key, np.asarray(item).T
