"""Values on disk without pickle, for checkpoints and saved models.

An archive is a zip file that holds `content.json` and one `.npy` file for each array. It can hold None, numbers,
text, lists, tuples, dicts, NumPy arrays, sparse matrices, data frames, and dataclasses marked `@storable`.
Reading one constructs nothing else, so it cannot run code.
"""

import dataclasses
import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from distcar.errors import InputError

FORMAT_VERSION = 1

C = TypeVar("C", bound=type)

_classes: dict[str, type] = {}
_names: dict[type, str] = {}


def storable(name: str) -> Callable[[C], C]:
    """Let a dataclass into archives. The name and the fields become part of the format; the class may move."""

    def register(cls: C) -> C:
        _classes[name], _names[cls] = cls, name
        return cls

    return register


def write_archive(path: Path, value: object) -> None:
    """Write `value` so that the file appears whole or not at all."""
    arrays: list[np.ndarray] = []
    content = {"format_version": FORMAT_VERSION, "value": _encode(value, arrays)}
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("content.json", json.dumps(content))
                for index, array in enumerate(arrays):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path) -> Any:
    """Read what `write_archive` wrote. The modules that define its dataclasses must have been imported."""
    try:
        with zipfile.ZipFile(path) as archive:
            content = json.loads(archive.read("content.json"))
            version = content["format_version"]
            if version <= FORMAT_VERSION:
                return _decode(content["value"], archive)
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path.name} is damaged or was not written by distcar ({error}).") from error
    raise InputError(f"{path.name} has format {version}, from a later distcar. Upgrade distcar to read it.")


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    def inner(item: Any) -> Any:
        return _encode(item, arrays)

    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [inner(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": inner(list(value))}
    if isinstance(value, dict):
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"objects": inner(value.tolist())}
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return {"sparse": inner([matrix.data, matrix.indices, matrix.indptr, matrix.shape])}
    if isinstance(value, pd.DataFrame):
        return {"frame": inner({name: column.to_numpy() for name, column in value.items()})}
    if type(value) in _names:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return {"record": [_names[type(value)], inner(fields)]}
    raise TypeError(f"A {type(value).__name__} cannot be archived; mark the dataclass @storable.")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = _decode(content, archive)
    match kind:
        case "tuple":
            return tuple(content)
        case "dict":
            return dict(content)
        case "objects":
            return np.array(content, dtype=object)
        case "array":
            with archive.open(f"{content}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        case "sparse":
            matrix = sparse.csr_array(tuple(content[:3]), shape=content[3])
            matrix.check_format()
            return matrix
        case "frame":
            return pd.DataFrame(content)
        case "record":
            return _classes[content[0]](**content[1])
    raise ValueError(f"unknown kind of value '{kind}'")
