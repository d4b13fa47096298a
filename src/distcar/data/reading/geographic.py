"""GeoPackages, shapefiles and GeoJSON.

GDAL opens whatever it recognises, including formats that point at other files and addresses. So it is shown only
a private copy, under a name of ours, of content that starts as a GeoPackage or a shapefile does. GeoJSON, whose
`crs` may be a link, never reaches it.
"""

import json
import sqlite3
import struct
import tempfile
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from distcar.arrays import Floats
from distcar.data.names import fold
from distcar.data.reading.files import InputFile
from distcar.data.reading.text import decode
from distcar.errors import InputError, some_of, suggest
from distcar.spec.base import TableSpec


class Shapes(NamedTuple):
    """Shapely geometries, None where there is none, and their reference system as the file gives it."""

    geometries: NDArray[np.object_]
    crs: str | None

    def centres(self) -> Floats:
        """The middle of each shape's box, or NaN."""
        import shapely

        return shapely.bounds(self.geometries).reshape(-1, 2, 2).mean(axis=1)


def read_geographic(file: InputFile, spec: TableSpec, notes: list[str]) -> tuple[pd.DataFrame, Shapes | None]:
    if file.format == "geojson":
        return _read_geojson(file, notes)
    with tempfile.TemporaryDirectory(prefix="distcar-") as folder:
        path = Path(folder, "areas.gpkg" if file.format == "geopackage" else "areas.shp")
        path.write_bytes(file.content)
        if file.format == "geopackage":
            return _read_with_gdal(file, path, _choose_layer(file, path, spec.layer), None)
        if absent := [suffix for suffix in (".shx", ".dbf") if suffix not in file.sidecars]:
            raise InputError(
                f"{file.name} lacks its {' and '.join(absent)} file. Keep or zip a shapefile's parts together."
            )
        # GDAL would give the lost rows empty shapes.
        if 2 * int.from_bytes(file.content[24:28]) > len(file.content):
            raise InputError(f"{file.name} is cut short. Copy or export it again.")
        for suffix, content in file.sidecars.items():
            if suffix != ".prj":
                path.with_suffix(suffix).write_bytes(content)
        file.check_size(rows=(len(file.sidecars[".shx"]) - 100) // 8, unpacked_bytes=_indexed_bytes(file))
        frame, shapes = _read_with_gdal(file, path, None, spec.encoding)
        projection = file.sidecars.get(".prj", b"").decode("utf-8-sig", errors="replace").strip()
        return frame, shapes and shapes._replace(crs=projection or None)


def shapes_from_wkb(wkb: NDArray[np.object_], crs: str | None, source: str) -> Shapes:
    import shapely

    try:
        return Shapes(shapely.from_wkb(wkb, on_invalid="fix"), crs)
    except (shapely.errors.ShapelyError, NotImplementedError, TypeError) as error:
        raise InputError(f"The geometries of {source} cannot be read ({error}).") from None


def _indexed_bytes(file: InputFile) -> int:
    """What the index says that the shapes add up to: it can point every row at one large shape."""
    index = file.sidecars[".shx"][100:]
    return 2 * sum(length for _, length in struct.iter_unpack(">II", index[: len(index) // 8 * 8]))


def _choose_layer(file: InputFile, path: Path, layer: str | None) -> str:
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:
            if file.limits is not None:
                _refuse_computed_tables(file, database)
            contents = database.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall()
    except sqlite3.Error as error:
        raise InputError(f"{file.name} is damaged or is not a GeoPackage ({error}).") from None
    names = [str(name) for name, kind in contents if kind == "features"] or [str(name) for name, _ in contents]
    if layer is None:
        if len(names) != 1:
            raise InputError(f"{file.name} has the layers {some_of(names, 20) or '(none)'}. Choose one with --layer.")
        return names[0]
    for name, _ in contents:
        if fold(str(name)) == fold(layer):
            return name
    raise InputError(f"{file.name} has no layer '{layer}'. {suggest(layer, names)}")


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


def _read_with_gdal(
    file: InputFile, path: Path, layer: str | None, encoding: str | None
) -> tuple[pd.DataFrame, Shapes | None]:
    import pyogrio
    from pyogrio.errors import CRSError, DataLayerError, DataSourceError

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            info = pyogrio.read_info(path, layer=layer, encoding=encoding)
            if info["driver"] not in ("GPKG", "ESRI Shapefile"):
                raise InputError(f"{file.name} is not a GeoPackage or a shapefile.")
            file.check_size(rows=info["features"], columns=len(info["fields"]))
            most = None if file.limits is None else file.limits.rows + 1
            meta, keys, wkb, fields = pyogrio.raw.read(
                path, layer=layer, encoding=encoding, force_2d=True, max_features=most, return_fids=True
            )
    except InputError:
        raise
    except (DataSourceError, DataLayerError, CRSError, ValueError) as error:
        reason = str(error).replace(str(path), file.name)
        raise InputError(f"{file.name} cannot be read ({reason}). Export it again, or check --encoding.") from None
    file.check_size(rows=len(keys), columns=len(fields))
    frame = pd.DataFrame(dict(zip(meta["fields"], fields, strict=True)), index=pd.RangeIndex(len(keys)))
    # A GeoPackage's key is not among its fields. Under a name of the author's own, it is data.
    if info.get("fid_column") not in (None, "", "fid", *frame):
        frame.insert(0, info["fid_column"], keys)
    return frame, None if wkb is None else shapes_from_wkb(wkb, meta["crs"], file.name)


def _read_geojson(file: InputFile, notes: list[str]) -> tuple[pd.DataFrame, Shapes]:
    import shapely
    from shapely.geometry import shape

    file.check_size(cells=file.content.count(b","))
    try:
        document = json.loads(decode(file, None, notes))
        features = document["features"]
        records = [dict(feature.get("properties") or {}) for feature in features]
        for record, feature in zip(records, features, strict=True):
            if "id" in feature:
                record.setdefault("id", feature["id"])
        file.check_size(rows=len(records), columns=len({name for record in records for name in record}))
        geometries = np.empty(len(features), dtype=object)
        geometries[:] = [shape(feature["geometry"]) if feature.get("geometry") else None for feature in features]
        crs = _geojson_crs(document, geometries, file.name)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{file.name} is not a GeoJSON FeatureCollection ({type(error).__name__}: {str(error)[:200]})."
        ) from None
    frame = pd.DataFrame(records, index=pd.RangeIndex(len(records)), dtype=object).infer_objects()
    return frame, Shapes(shapely.force_2d(geometries), crs)


def _geojson_crs(document: dict[str, Any], geometries: NDArray[np.object_], source: str) -> str | None:
    import shapely

    if not (declared := document.get("crs")):
        # The standard says degrees, but projected data are often saved without a word.
        return "EPSG:4326" if not (np.abs(shapely.bounds(geometries)) > 360).any() else None
    if declared.get("type") != "name":
        raise InputError(f"The 'crs' of {source} is a link, which is not followed. Remove it, and give --crs.")
    return str(declared["properties"]["name"])
