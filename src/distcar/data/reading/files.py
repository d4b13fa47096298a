"""An input file's bytes, unpacked within limits, and its format, which is told from the content."""

import bz2
import gzip
import hashlib
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, Literal

from distcar.errors import InputError, some_of

Format = Literal["text", "workbook", "parquet", "geopackage", "geojson", "shapefile"]

SHAPEFILE_MAGIC = b"\x00\x00\x27\x0a"
SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
MOST_ZIP_MEMBERS = 10_000
DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MAGIC: dict[bytes, Format] = {
    b"PAR1\x15": "parquet",
    b"SQLite format 3\x00": "geopackage",
    SHAPEFILE_MAGIC: "shapefile",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PK\x03\x04": "workbook",
}
_DATA_SUFFIXES = (".csv", ".tsv", ".parquet", ".gpkg", ".geojson", ".gal", ".graph", ".adj", ".xlsx", ".xls")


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
    """`content` is unpacked; `sidecars` are a shapefile's other parts, by suffix; `sha256` is of the file as given."""

    name: str
    content: bytes
    sha256: str
    limits: ReadingLimits | None = None
    sidecars: dict[str, bytes] = field(default_factory=dict)

    @property
    def format(self) -> Format:
        for magic, known in _MAGIC.items():
            if self.content.startswith(magic):
                return known
        # Dropping the zero bytes and byte-order marks reads the start of UTF-16 as well.
        start = self.content[:4096].translate(None, b"\x00\xef\xbb\xbf\xff\xfe \t\r\n")
        return "geojson" if start.startswith(b'{"') else "text"

    def check_size(self, *, rows: int = 0, columns: int = 0, cells: int = 0, unpacked_bytes: int = 0) -> None:
        cells = max(cells, rows * columns)
        _check_size(self.name, self.limits, rows=rows, columns=columns, cells=cells, unpacked_bytes=unpacked_bytes)


def open_input(location: str | Path, limits: ReadingLimits | None = None) -> InputFile:
    """Read a local file. Nothing is ever unpacked to a path that the file chooses."""
    path = existing_file(location)
    content = _read_path(path, limits)
    digest, sidecars = hashlib.sha256(content), {}
    if content.startswith(SHAPEFILE_MAGIC):
        for part in shapefile_parts(path)[1:]:
            if limits is None or not part.is_symlink():
                sidecars[part.suffix.lower()] = _read_path(part, limits)
                digest.update(sidecars[part.suffix.lower()])
        _check_size(path.name, limits, unpacked_bytes=len(content) + sum(map(len, sidecars.values())))
    try:
        for magic, opener in _STREAMS.items():
            if content.startswith(magic):
                with opener(io.BytesIO(content)) as stream:
                    content = _read_within(stream, path.name, limits)
                break
        if content.startswith(b"PK\x03\x04"):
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


def shapefile_parts(path: Path) -> list[Path]:
    """A .shp file and those beside it that belong to it; nothing for any other file."""
    if path.suffix.lower() != ".shp":
        return []
    spellings = ([path.with_suffix(suffix), path.with_suffix(suffix.upper())] for suffix in SIDECARS)
    return [path, *(found[0] for names in spellings if (found := [name for name in names if name.is_file()]))]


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
        chosen = (
            [path for path in visible if path.suffix.lower() == ".shp"]
            or [path for path in visible if path.suffix.lower() in _DATA_SUFFIXES]
            or visible
        )
        if len(chosen) != 1:
            raise InputError(f"{name} should hold one data file; it has {some_of(chosen) or 'none'}. Zip one alone.")

        def unpacked(path: PurePosixPath) -> bytes:
            with archive.open(files[path]) as member:
                return _read_within(member, name, limits)

        parts = [path for path in visible if path.parent / path.stem == chosen[0].parent / chosen[0].stem]
        return unpacked(chosen[0]), {p.suffix.lower(): unpacked(p) for p in parts if p.suffix.lower() in SIDECARS}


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
