"""An input file's bytes, unpacked within limits, and its format, which is told from the content."""

import bz2
import gzip
import hashlib
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

from distcar.data.reading.formats import SHAPEFILE_MAGIC, SQLITE_MAGIC, ZIP_MAGIC, Format, format_of
from distcar.errors import InputError, some_of

SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
# What SQLite has written to a GeoPackage, but not yet moved into it.
JOURNAL = "-wal"
GEODATABASE_CATALOGUE = "a00000001.gdbtable"
MOST_ZIP_MEMBERS = 10_000
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DATA_SUFFIX = re.compile(
    r"\.(csv|tsv|parquet|gpkg|geojson|topojson|fgb|gal|gwt|graph|adj|xlsx?|dta|z?sav|sas7bdat|xpt|rds|rda|rdata|feather|tiff?|nc)"
)
_GEODATABASE_PART = re.compile(r"a[0-9a-f]{8}\.gdbtabl[ex]|gdb")


class LimitError(InputError):
    """A file is larger than its reader was told to accept."""


@dataclass(frozen=True)
class ReadingLimits:
    """The most that one file may hold. Giving limits also refuses files whose size cannot be told in advance."""

    unpacked_bytes: int = 2**30
    rows: int = 2_000_000
    columns: int = 5_000
    cells: int = 100_000_000


@dataclass(frozen=True)
class InputFile:
    """`content` is unpacked; `sidecars` are its other parts, by suffix or name; `sha256` is of the file as given."""

    name: str
    content: bytes
    sha256: str
    limits: ReadingLimits | None = None
    sidecars: dict[str, bytes] = field(default_factory=dict)

    @property
    def format(self) -> Format:
        return "geodatabase" if GEODATABASE_CATALOGUE in self.sidecars else format_of(self.content)

    @property
    def has_layers(self) -> bool:
        return self.format in ("GeoPackage", "geodatabase", "JSON", "R")

    def unreadable(self, reason: object) -> InputError:
        return InputError(
            f"{self.name} cannot be read as {self.format} ({str(reason)[:200]}). Save or download it again, or save it "
            "in another format."
        )

    def check_table(self, frame: Any) -> None:
        """A long text that many rows share counts once for each, as it will when the table is used."""
        if self.limits is not None:
            self.check_size(rows=len(frame), columns=frame.shape[1])
            shared = (column.cat.categories for _, column in frame.items() if column.dtype == "category")
            longest = sum(max((len(str(label)) for label in labels), default=0) for labels in shared)
            self.check_size(unpacked_bytes=int(frame.memory_usage(deep=True).sum()) + longest * len(frame))

    def check_size(self, *, rows: int = 0, columns: int = 0, cells: int = 0, unpacked_bytes: int = 0) -> None:
        cells = max(cells, rows * columns)
        _check_size(self.name, self.limits, rows=rows, columns=columns, cells=cells, unpacked_bytes=unpacked_bytes)


def open_input(location: str | Path, limits: ReadingLimits | None = None) -> InputFile:
    """Read a local file. Nothing is ever unpacked to a path that the file chooses."""
    if (folder := Path(location).expanduser()).suffix.lower() == ".gdb" and folder.is_dir():
        parts = {
            part.name: _read_path(part, limits)
            for part in sorted(folder.iterdir())
            if _GEODATABASE_PART.fullmatch(part.name)
        }
        if GEODATABASE_CATALOGUE in parts:
            return InputFile(folder.name, b"gdb", hashlib.sha256(b"".join(parts.values())).hexdigest(), limits, parts)
    path = existing_file(location)
    content = _read_path(path, limits)
    digest, sidecars = hashlib.sha256(content), {}
    if content.startswith((SHAPEFILE_MAGIC, SQLITE_MAGIC)) or format_of(content) == "dBase":
        for part in parts_of(path)[1:]:
            if limits is None or not part.is_symlink():
                sidecars[_kind_of_part(part)] = _read_path(part, limits)
                digest.update(sidecars[_kind_of_part(part)])
        _check_size(path.name, limits, unpacked_bytes=len(content) + sum(map(len, sidecars.values())))
    try:
        for magic, opener in _STREAMS.items():
            if content.startswith(magic):
                with opener(io.BytesIO(content)) as stream:
                    content = _read_within(stream, path.name, limits)
                break
        if content.startswith(ZIP_MAGIC):
            content, sidecars = _unzip(content, path.name, limits)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path.name} cannot be unpacked: it is damaged, cut short or encrypted ({error}).") from error
    if not content or content.isspace():
        raise InputError(f"{path.name} is empty.")
    return InputFile(path.name, content, digest.hexdigest(), limits, sidecars)


def existing_file(location: str | Path) -> Path:
    if "://" in str(location) or str(location).startswith("/vsi"):
        raise InputError(f"'{location}' is not a local file. Download it, and give its path.")
    try:
        path = Path(location).expanduser()
        if path.is_dir():
            raise InputError(f"{path.name} is a folder. Name the file in it.")
        if path.exists():
            return path
    except (OSError, RuntimeError) as error:
        raise InputError(f"'{location}' cannot be opened ({error}).") from error
    raise InputError(f"There is no file '{location}'.")


def parts_of(path: Path) -> list[Path]:
    """A file and those beside it that belong to it, as a shapefile's do; nothing for a file that stands alone."""
    if (journal := path.with_name(path.name + JOURNAL)).is_file() and journal.stat().st_size:
        return [path, journal]
    if not (suffixes := {".shp": SIDECARS, ".dbf": (".cpg",)}.get(path.suffix.lower())):
        return []
    spellings = ([path.with_suffix(suffix), path.with_suffix(suffix.upper())] for suffix in suffixes)
    return [path, *(found[0] for names in spellings if (found := [name for name in names if name.is_file()]))]


def _kind_of_part(path: PurePath) -> str:
    return JOURNAL if path.name.endswith(JOURNAL) else path.suffix.lower()


def _check_size(name: str, limits: ReadingLimits | None, **sizes: int) -> None:
    for kind, size in sizes.items():
        if limits is not None and size > (most := getattr(limits, kind)):
            unit = "bytes when unpacked" if kind == "unpacked_bytes" else kind
            raise LimitError(f"{name} has more than {most:,} {unit}, which is the limit here. Send a smaller file.")


def _read_path(path: Path, limits: ReadingLimits | None) -> bytes:
    try:
        with path.open("rb") as file:
            return _read_within(file, path.name, limits)
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}.") from error


def _read_within(stream: Any, name: str, limits: ReadingLimits | None) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(2**20):
        content.write(piece)
        _check_size(name, limits, unpacked_bytes=content.tell())
    return content.getvalue()


def _unzip(content: bytes, name: str, limits: ReadingLimits | None) -> tuple[bytes, dict[str, bytes]]:
    """The one data file in a zip, and its sidecars. A workbook is itself a zip, and is returned as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_zip(archive, name, limits)
        names = archive.namelist()
        if "[Content_Types].xml" in names or "mimetype" in names:
            return content, {}
        files = {PurePosixPath(member): member for member in names if not member.endswith("/")}
        visible = [path for path in files if not path.name.startswith(".") and "__MACOSX" not in path.parts]

        def unpacked(path: PurePosixPath) -> bytes:
            with archive.open(files[path]) as member:
                return _read_within(member, name, limits)

        if len(catalogues := [path for path in visible if path.name == GEODATABASE_CATALOGUE]) == 1:
            inside = (path for path in visible if path.parent == catalogues[0].parent)
            return b"gdb", {path.name: unpacked(path) for path in inside if _GEODATABASE_PART.fullmatch(path.name)}
        chosen = (
            [path for path in visible if path.suffix.lower() == ".shp"]
            or [path for path in visible if _DATA_SUFFIX.fullmatch(path.suffix.lower())]
            or [path for path in visible if path.suffix.lower() in (".dbf", ".json")]
            or [path for path in visible if not path.name.endswith(JOURNAL)]
        )
        if len(chosen) != 1:
            raise InputError(f"{name} should hold one data file; it has {some_of(chosen) or 'none'}. Zip one alone.")
        parts = [path for path in visible if path.parent / path.stem == chosen[0].parent / chosen[0].stem]
        kinds = {_kind_of_part(path): path for path in parts if path != chosen[0]}
        return unpacked(chosen[0]), {kind: unpacked(kinds[kind]) for kind in (*SIDECARS, JOURNAL) if kind in kinds}


def check_zip(archive: zipfile.ZipFile, name: str, limits: ReadingLimits | None) -> None:
    """The sizes that a zip declares can be relied on: `zipfile` yields no more than them."""
    if limits is None:
        return
    members = archive.infolist()
    if len(members) > MOST_ZIP_MEMBERS:
        raise LimitError(f"{name} holds more than {MOST_ZIP_MEMBERS:,} files. Zip the data file alone.")
    # The other methods unpack a whole block at once, however large it turns out.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise InputError(f"{name} uses an unusual compression method. Zip it again with the default, deflate.")
    _check_size(name, limits, unpacked_bytes=sum(member.file_size for member in members))
