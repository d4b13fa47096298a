"""The formats that GDAL reads: GeoPackages, shapefiles, dBase, FlatGeobuf and file geodatabases.

GDAL opens whatever it recognises, including formats that point at other files and addresses. So it is shown only
a private copy, under a name of ours, of content that starts as one of these formats does.
"""

import sqlite3
import struct
import tempfile
import warnings
from contextlib import closing
from pathlib import Path

import pandas as pd

from distcar.data.reading.files import JOURNAL, InputFile
from distcar.data.reading.shapes import Contents, choose_layer, shapes_from_wkb
from distcar.errors import InputError
from distcar.spec.base import TableSpec

_DRIVERS = {
    "GeoPackage": ("GPKG", ".gpkg"),
    "shapefile": ("ESRI Shapefile", ".shp"),
    "dBase": ("ESRI Shapefile", ".dbf"),
    "FlatGeobuf": ("FlatGeobuf", ".fgb"),
    "geodatabase": ("OpenFileGDB", ".gdb"),
}


def read_geographic(file: InputFile, spec: TableSpec) -> Contents:
    if file.limits is not None and file.format in ("FlatGeobuf", "geodatabase"):
        raise InputError(
            f"{file.name} is a {file.format}, which a server does not take: its size, and whether it refers to other "
            "files, cannot be checked before it is opened. Export it as a GeoPackage, or run the job without --server."
        )
    with tempfile.TemporaryDirectory(prefix="distcar-") as folder:
        path = Path(folder, "areas").with_suffix(_DRIVERS[file.format][1])
        if file.format == "geodatabase":
            path.mkdir()
            for name, content in file.sidecars.items():
                (path / name).write_bytes(content)
            return _read_with_gdal(file, path, spec.layer, None)
        path.write_bytes(file.content)
        if file.format == "GeoPackage":
            notes = _apply_journal(file, path)
            return _read_with_gdal(file, path, _geopackage_layer(file, path, spec.layer), None)._replace(notes=notes)
        if file.format == "FlatGeobuf":
            return _read_with_gdal(file, path, None, None)
        return _read_shapefile(file, path, spec.encoding)


def _read_shapefile(file: InputFile, path: Path, encoding: str | None) -> Contents:
    """Or its table alone."""
    if file.format == "shapefile":
        if absent := [suffix for suffix in (".shx", ".dbf") if suffix not in file.sidecars]:
            raise InputError(
                f"{file.name} lacks its {' and '.join(absent)} file. Keep or zip a shapefile's parts together."
            )
        # GDAL would give the lost rows empty shapes.
        if 2 * int.from_bytes(file.content[24:28]) > len(file.content):
            raise InputError(f"{file.name} is cut short. Copy or export it again.")
        file.check_size(rows=(len(file.sidecars[".shx"]) - 100) // 8, unpacked_bytes=_indexed_bytes(file))
    table = file.sidecars[".dbf"] if file.format == "shapefile" else file.content
    rows, start, width = struct.unpack("<IHH", table[4:12].ljust(8, b"\0"))
    if start + rows * max(width, 1) > len(table):
        raise InputError(f"The table of {file.name} is cut short. Copy or export it again.")
    for suffix in (".shx", ".dbf", ".cpg") if file.format == "shapefile" else (".cpg",):
        if suffix in file.sidecars:
            path.with_suffix(suffix).write_bytes(file.sidecars[suffix])
    if encoding is None and not file.sidecars.get(".cpg", b"").strip() and _is_utf8(table, start):
        encoding = "utf-8"
    frame, shapes, _ = _read_with_gdal(file, path, None, encoding)
    projection = file.sidecars.get(".prj", b"").decode("utf-8-sig", errors="replace").strip()
    return Contents(frame, shapes and shapes._replace(crs=projection or None))


def _is_utf8(table: bytes, start: int) -> bool:
    """Accents in an old code page are almost never valid UTF-8 by chance, so validity outranks the header's word."""
    text = (
        b"".join(table[place : place + 11].partition(b"\0")[0] for place in range(32, start - 31, 32)) + table[start:]
    )
    try:
        return not text.decode().isascii()
    except UnicodeDecodeError:
        return False


def _apply_journal(file: InputFile, path: Path) -> list[str]:
    """While a program such as QGIS has the file open, or after it has crashed, saved edits lie in the journal."""
    if JOURNAL not in file.sidecars:
        return []
    path.with_name(path.name + JOURNAL).write_bytes(file.sidecars[JOURNAL])
    try:
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    except (sqlite3.Error, UnicodeError) as error:
        raise file.unreadable(f"with its {JOURNAL} file: {error}") from None
    return [f"Read {file.name} with the latest edits, which are in its {JOURNAL} file."]


def _indexed_bytes(file: InputFile) -> int:
    """What the index says that the shapes add up to: it can point every row at one large shape."""
    index = file.sidecars[".shx"][100:]
    return 2 * sum(length for _, length in struct.iter_unpack(">II", index[: len(index) // 8 * 8]))


def _geopackage_layer(file: InputFile, path: Path, layer: str | None) -> str:
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:
            if file.limits is not None:
                _refuse_computed_tables(file, database)
            contents = database.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall()
    except (sqlite3.Error, UnicodeError) as error:
        raise InputError(f"{file.name} is damaged or is not a GeoPackage ({error}).") from None
    names = [str(name) for name, kind in contents if kind == "features"] or [str(name) for name, _ in contents]
    return choose_layer(names, layer, file.name, [str(name) for name, _ in contents])


def _refuse_computed_tables(file: InputFile, database: sqlite3.Connection) -> None:
    """Views, virtual tables and generated columns run code of the file's choosing, and can open other files."""
    for name, kind, virtual in database.execute("SELECT name, type, rootpage = 0 FROM sqlite_master").fetchall():
        if kind not in ("view", "table"):
            continue
        if kind == "view" or virtual:
            (sql,) = database.execute("SELECT sql FROM sqlite_master WHERE name = ?", [name]).fetchone()
            plain = "".join(character for character in sql.lower() if character not in "\"' ")
            computed = plain != f"createvirtualtable{name.lower().replace(' ', '')}usingrtree(id,minx,maxx,miny,maxy)"
        else:
            computed = any(hidden for (hidden,) in database.execute("SELECT hidden FROM pragma_table_xinfo(?)", [name]))
        if computed:
            raise InputError(f"{file.name} has a view or computed table ('{name}'). Export the layer to a new file.")


def _read_with_gdal(file: InputFile, path: Path, layer: str | None, encoding: str | None) -> Contents:
    import pyogrio
    from pyogrio.errors import CRSError, DataLayerError, DataSourceError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if file.format == "geodatabase":
                layers = pyogrio.list_layers(path)
                names = [name for name, kind in layers if kind] or list(layers[:, 0])
                layer = choose_layer(names, layer, file.name, list(layers[:, 0]))
            info = pyogrio.read_info(path, layer=layer, encoding=encoding)
            if info["driver"] != _DRIVERS[file.format][0]:
                raise file.unreadable("it only starts as one")
            file.check_size(rows=info["features"], columns=len(info["fields"]))
            if file.format == "FlatGeobuf" and info["features"] > len(file.content):
                raise file.unreadable("its count of rows is wrong")
            most = None if file.limits is None else file.limits.rows + 1
            meta, keys, wkb, fields = pyogrio.raw.read(
                path, layer=layer, encoding=encoding, force_2d=True, max_features=most, return_fids=True
            )
    except InputError:
        raise
    except (DataSourceError, DataLayerError, CRSError, ValueError, LookupError, MemoryError) as error:
        reason = str(error).replace(str(path), file.name)
        raise InputError(f"{file.name} cannot be read ({reason}). Export it again, or check --encoding.") from None
    if file.format in ("FlatGeobuf", "geodatabase") and len(keys) < info["features"]:
        raise file.unreadable("some of its rows are lost")
    file.check_size(rows=len(keys), columns=len(fields))
    frame = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), index=pd.RangeIndex(len(keys)))
    # A GeoPackage's key is not among its fields. Under a name of the author's own, it is data.
    if info.get("fid_column") not in (None, "", "fid", "OBJECTID" if file.format == "geodatabase" else "", *frame):
        frame.insert(0, info["fid_column"], keys)
    return Contents(frame, None if wkb is None else shapes_from_wkb(wkb, meta["crs"], file.name))
