"""An unfinished run on disk: the rows so far, and the state from which it goes on.

`rows` is a run of NPY arrays, and only grows. `checkpoint.npz` is replaced whole, and says how much
of `rows` counts. Both hold plain arrays, so reading them runs no code.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import numpy as np

from nisme_jax.io.results.files import sync, whole
from nisme_jax.io.results.summary import summary_from_json, summary_to_json
from nisme_jax.io.results.tables import CELLS_AT_ONCE
from nisme_jax.results.verdict import Estimates, Summary, join

VERSION = 1
CHECKPOINT = "checkpoint.npz"


class Journal:
    """The progress of the run whose inputs have the fingerprint `key`.

    Attributes:
        state: the estimator's state at the checkpoint that was found, if any.
        summary: the verdict, if that run had finished all but the writing of its results.
        discarded: why a checkpoint that was found is of no use, if so.
    """

    def __init__(self, folder: Path, key: str) -> None:
        self.state: dict[str, np.ndarray] | None = None
        self.summary: Summary | None = None
        self.discarded: str | None = None
        self._key, self._size, self._checksum = key, 0, 0
        self._rows, self._checkpoint = folder / "rows", folder / CHECKPOINT
        if self._checkpoint.exists():
            try:
                self.discarded = self._restore()
            except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
                self.discarded = "its checkpoint is damaged"
            if self.discarded:
                self._checkpoint.unlink()
        with self._rows.open("ab") as file:
            file.truncate(self._size)

    def append(self, estimates: Estimates) -> None:
        buffer = io.BytesIO()
        for column in estimates:
            np.save(buffer, column, allow_pickle=False)
        data = buffer.getbuffer()
        with self._rows.open("ab") as file:
            file.write(data)
        self._size, self._checksum = self._size + len(data), zlib.crc32(data, self._checksum)

    def save(self, state: dict[str, np.ndarray], summary: Summary | None = None) -> None:
        """Make the rows so far, and `state`, outlast this process."""
        with self._rows.open("ab") as file:
            sync(file)
        header = {
            "version": VERSION,
            "nisme_jax": version("nisme-jax"),
            "key": self._key,
            "size": self._size,
            "checksum": self._checksum,
            "summary": summary and summary_to_json(summary),
            "names": list(state),
        }
        encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with whole(self._checkpoint) as file:
            np.savez(file, encoded, *state.values())

    def estimates(self) -> Iterator[Estimates]:
        """All rows, in chunks of bounded size."""
        parts, cells = [], 0
        with self._rows.open("rb") as file:
            while file.tell() < self._size:
                parts.append(Estimates(*(np.load(file) for _ in Estimates._fields)))
                cells += sum(column.size for column in parts[-1])
                if cells >= CELLS_AT_ONCE or file.tell() == self._size:
                    yield join(parts)
                    parts, cells = [], 0

    def _restore(self) -> str | None:
        with self._checkpoint.open("rb") as file, np.load(file) as archive:
            header = json.loads(archive["arr_0"].tobytes())
            if header["version"] != VERSION or header.get("nisme_jax") != version("nisme-jax"):
                return "it is from another version of nisme-jax"
            if header["key"] != self._key:
                return "the config, the model or the trace has changed since"
            state = {name: archive[f"arr_{n}"] for n, name in enumerate(header["names"], 1)}
        checksum, left = 0, header["size"]
        with self._rows.open("rb") as file:
            while block := file.read(min(left, 2**20)):
                checksum, left = zlib.crc32(block, checksum), left - len(block)
        if left or checksum != header["checksum"]:
            raise ValueError("the saved rows are not those that the checkpoint counted")
        self.summary = summary_from_json(header["summary"]) if header["summary"] else None
        self.state, self._size, self._checksum = state, header["size"], checksum
        return None
