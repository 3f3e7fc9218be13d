"""provenance.json: what a result was made from, and which files belong to it."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from nisme_jax.io.config import Config
from nisme_jax.io.config.python_model import program_digest

VERSION = 1
NAME = "provenance.json"


def config_fingerprint(config: Config) -> str:
    """Changes with any setting, the model's files and the program; comments do not count."""
    facts = [version("nisme-jax"), config.document, list(digests(config.files).values())]
    return fingerprint(facts)


def model_fingerprint(config: Config) -> str:
    """Changes with the model's functions, and with any data that they have read."""
    files = list(digests(config.files).values())
    return fingerprint([config.document["model"], files, list(map(program_digest, config.files))])


def fingerprint(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()


def digests(files: Iterable[Path]) -> dict[str, str]:
    """Each file's SHA-256, by name. What cannot be read twice, such as a pipe, matches nothing."""
    found = {}
    for path in files:
        name = path.name if path.name not in found else str(path)
        found[name] = uuid.uuid4().hex
        if os.path.isfile(path) and os.access(path, os.R_OK):
            with path.open("rb") as file:
                found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def read_provenance(folder: Path) -> dict[str, Any]:
    """The record of the result in `folder`; empty if it has none that this release can read."""
    try:
        record = json.loads((folder / NAME).read_bytes())
        sound = all(isinstance(record[key], dict) for key in ("trace", "files"))
        return record if sound and record["version"] == VERSION else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}
