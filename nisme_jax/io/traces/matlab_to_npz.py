"""A script that writes a MATLAB file's arrays to standard output as NPZ.

Its arguments are "classic" or "hdf5", the path, and the most bytes to load. It imports nothing
from the package, so that it starts quickly.
"""

import io
import sys
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

Arrays = Iterator[tuple[str, np.ndarray]]


def _classic(path: str) -> Arrays:
    from scipy.io import loadmat

    warnings.filterwarnings("error", "Unreadable variable")
    return _fields(loadmat(path, appendmat=False, simplify_cells=True), "")


def _fields(struct: Mapping[str, Any], above: str) -> Arrays:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{above}{name}.")
        elif name == "baseMVA" and isinstance(value, int | float):  # the one scalar that is used
            yield above + name, np.array(value)
        elif type(value) is np.ndarray and not name.startswith("__"):
            if not value.dtype.hasobject:
                yield above + name, value
            elif all(isinstance(cell, str) for cell in value.flat):
                yield above + name, value.astype(str)


def _hdf5(path: str, limit: int) -> Arrays:
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        # Text and objects are stored as integers too; only the attribute tells them apart.
        kind = np.bytes_(item.attrs.get("MATLAB_class", b""))
        numeric = kind.startswith((b"double", b"single", b"int", b"uint", b"logical"))
        if numeric and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs):
            found[name.replace("/", ".")] = item

    with open(path, "rb") as file, h5py.File(file) as archive:
        archive.visititems(visit)
        _check_size(found, limit)
        for name, item in found.items():
            yield name, np.asarray(item).T


def _check_size(arrays: Mapping[str, Any], limit: int) -> None:
    if sum(array.nbytes for array in arrays.values()) > limit:
        sys.exit(f"its arrays are over the limit of {limit:,} bytes: save them as Parquet")


def _main(kind: str, path: str, limit: int) -> None:
    arrays = dict(_hdf5(path, limit) if kind == "hdf5" else _classic(path))
    _check_size(arrays, limit)
    leaves = [name.rpartition(".")[2] for name in arrays]
    counts = Counter(leaves)
    names = [leaf if counts[leaf] == 1 else name for leaf, name in zip(leaves, arrays, strict=True)]
    np.savez(packed := io.BytesIO(), *arrays.values(), names=np.array(names, dtype=str))
    sys.stdout.buffer.write(packed.getbuffer())


if __name__ == "__main__":
    _main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
