"""Values on disk without pickle, for checkpoints and saved models.

An archive is an uncompressed zip file that holds `content.json` and one `.npy` file for each array. It can hold None,
numbers, text, lists, tuples, dicts, NumPy arrays, sparse matrices, data frames, and dataclasses marked `@storable`.
Reading one constructs nothing else, so it cannot run code, and it takes memory in proportion to the file's size.
"""

import dataclasses
import json
import math
import os
import tokenize
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from distcar import __version__
from distcar.errors import DistcarError, InputError
from distcar.records import RECORDS, RETIRED

FORMAT_VERSION = 2
# The one release that did not sign its archives.
UNSIGNED_VERSION = "0.1.0"

_MALFORMED = (ArithmeticError, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)

C = TypeVar("C", bound=type)
F = TypeVar("F", bound=Callable[..., Any])

_builders: dict[str, Callable[..., Any]] = dict.fromkeys(RETIRED, dict)
# A class's record name, and the stored key of each of its fields.
_layouts: dict[type, tuple[str, dict[str, str]]] = {}


def storable(name: str, renamed: Mapping[str, str] | None = None) -> Callable[[C], C]:
    """Let a dataclass into saved models, as the record of this name in `distcar.records`.

    `renamed` gives the stored key of each field that has since taken another name.
    """

    def register(cls: C) -> C:
        keys = {field: (renamed or {}).get(field, field) for field in _fields(cls)}
        if set(keys.values()) != RECORDS[name]:
            differing = ", ".join(sorted(set(keys.values()) ^ RECORDS[name]))
            raise TypeError(f"{cls.__name__} and the record '{name}' differ in {differing}. See distcar.records.")
        return _register(cls, name, keys)

    return register


def retired(name: str) -> Callable[[F], F]:
    """Give the function that makes today's value from a record that only earlier versions wrote."""

    def register(upgrade: F) -> F:
        _builders[name] = upgrade
        return upgrade

    return register


def checkpointed(cls: C) -> C:
    """Let a dataclass into checkpoints. Only the version that wrote one reads it, so its names are free to change."""
    return _register(cls, f"{cls.__module__}.{cls.__name__}", {field: field for field in _fields(cls)})


def _fields(cls: type) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.init]


def _register(cls: C, name: str, keys: dict[str, str]) -> C:
    fields = {key: field for field, key in keys.items()}
    _builders[name] = lambda **stored: cls(**{fields[key]: value for key, value in stored.items()})
    _layouts[cls] = name, keys
    return cls


def write_archive(path: Path, value: object, *, lasting: bool = False) -> None:
    """Write `value` so that the file appears whole or not at all. Later versions must be able to read a `lasting`
    one, so it takes no record that is only `checkpointed`."""
    writer = _Writer(lasting)
    content = {"format_version": FORMAT_VERSION, "distcar": __version__, "value": writer.encode(value)}
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("content.json", json.dumps(content))
                for index, array in enumerate(writer.arrays):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path) -> Any:
    """Read what `write_archive` wrote. The modules that define its dataclasses must have been imported."""
    with _opened(path) as (archive, content):
        return _Reader(archive).decode(content["value"])


def written_by(path: Path) -> str:
    """The version of distcar that wrote an archive."""
    with _opened(path) as (_, content):
        return str(content.get("distcar", UNSIGNED_VERSION))


@contextmanager
def using_contents(name: str | None) -> Iterator[None]:
    """Around the use of what the archive of this name held. Parts that are each sound may still not fit together."""
    try:
        yield
    except _MALFORMED as error:
        if name is None or isinstance(error, DistcarError):
            raise
        raise InputError(
            f"{name} cannot be used, and seems to be damaged or edited ({type(error).__name__}: {str(error)[:200]}). "
            "Save the model again."
        ) from error


@contextmanager
def _opened(path: Path) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    # A file that is absent or forbidden is not damaged, so that error stays as it is.
    file = path.open("rb")
    try:
        with file, zipfile.ZipFile(file) as archive:
            members = archive.infolist()
            packed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
            if packed or sum(member.file_size for member in members) > path.stat().st_size:
                raise ValueError("it unpacks to more than its own size")
            content = json.loads(archive.read("content.json"))
            if content["format_version"] <= FORMAT_VERSION:
                yield archive, content
                return
    except (zipfile.BadZipFile, EOFError, OSError, SyntaxError, tokenize.TokenError, *_MALFORMED) as error:
        raise InputError(f"{path.name} is damaged or was not written by distcar ({error}).") from error
    raise InputError(
        f"{path.name} has format {content['format_version']}, from a later distcar "
        f"({content.get('distcar', 'of unknown version')}). Upgrade distcar to read it."
    )


class _Writer:
    def __init__(self, lasting: bool) -> None:
        self._lasting = lasting
        self.arrays: list[np.ndarray] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return {"objects": self.encode(value.tolist())}
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if sparse.issparse(value):
            matrix = sparse.csr_array(value)
            return {"sparse": self.encode([matrix.data, matrix.indices, matrix.indptr, matrix.shape])}
        if isinstance(value, pd.DataFrame):
            return {"frame": self.encode({name: column.to_numpy() for name, column in value.items()})}
        if type(value) in _layouts:
            name, keys = _layouts[type(value)]
            if name in RECORDS or not self._lasting:
                return {"record": [name, self.encode({key: getattr(value, field) for field, key in keys.items()})]}
        raise TypeError(f"A {type(value).__name__} cannot be archived; mark the dataclass @storable.")


class _Reader:
    """Every byte of the file is used at most once, so a small file cannot become a large value."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._unread = set(archive.namelist())

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        match kind, self.decode(content):
            case "tuple", list(items):
                return tuple(items)
            case "dict", list(pairs):
                return dict(pairs)
            case "objects", list(items):
                return np.array(items, dtype=object)
            case "array", int(index):
                return self._array(f"{index}.npy")
            case "sparse", [data, indices, starts, shape]:
                matrix = sparse.csr_array((data, indices, starts), shape=shape)
                matrix.check_format()
                return matrix
            # pandas would repeat a single value down a whole column.
            case "frame", dict(columns) if all(isinstance(column, np.ndarray) for column in columns.values()):
                return pd.DataFrame(columns)
            case "record", [str(name), dict(fields)]:
                return _builders[name](**fields)
        raise ValueError(f"it has a malformed '{kind}'")

    def _array(self, name: str) -> np.ndarray:
        if name not in self._unread:
            raise ValueError(f"{name} is absent, or is used twice")
        self._unread.remove(name)
        npy = np.lib.format
        with self._archive.open(name) as member:
            read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
            shape, _, dtype = read_header(member)
            if math.prod(shape) * max(dtype.itemsize, 1) > self._archive.getinfo(name).file_size:
                raise ValueError(f"{name} is shorter than its header says")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)
