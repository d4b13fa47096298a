"""JSON: tables, GeoJSON and TopoJSON. None of it reaches GDAL, which would follow a `crs` that is a link."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from distcar.arrays import Floats
from distcar.data.reading.files import InputFile
from distcar.data.reading.shapes import Contents, Shapes, choose_layer
from distcar.data.reading.text import decode
from distcar.errors import InputError, some_of

BYTES_PER_POINT = 24
# How many lists lie around each list of arcs.
_DEPTHS = {"LineString": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}


def read_json(file: InputFile, layer: str | None) -> Contents:
    import shapely

    file.check_size(cells=file.content.count(b","))
    notes: list[str] = []
    try:
        document = _parse(decode(file, None, notes))
        if isinstance(document, dict) and document.get("type") == "Topology":
            document = _from_topology(document, layer, file)
        if isinstance(document, dict) and isinstance(document.get("features"), list):
            return Contents(*_read_features(document, file), notes)
        return Contents(_read_table(document, file), None, notes)
    except InputError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(
            f"{file.name} is not a JSON table, a GeoJSON FeatureCollection or TopoJSON "
            f"({type(error).__name__}: {str(error)[:200]})."
        ) from None


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    lines = [json.loads(line) for line in text.split("\n") if line.strip()]
    return {"features": lines} if all(line.get("type") == "Feature" for line in lines) else lines


def _read_table(document: Any, file: InputFile) -> pd.DataFrame:
    """Records; rows under a row of names, as the Census API sends; columns; or any of those under one key."""
    if isinstance(document, dict):
        if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
            return _read_table([document["columns"], *document["data"]], file)
        tables = [
            key
            for key, value in document.items()
            if isinstance(value, list) and value[:1] and isinstance(value[0], list | dict)
        ]
        if len(tables) == 1:
            return _read_table(document[tables[0]], file)
        if all(isinstance(value, list) for value in document.values()) and not tables:
            return _read_table([list(document), *map(list, zip(*document.values(), strict=True))], file)
        if all(isinstance(value, dict) for value in document.values()):
            return _read_nested(document, file)
        raise InputError(f"{file.name} is JSON, but its keys ({some_of(document)}) hold no one table. Save it as CSV.")
    if isinstance(document[0], dict):
        return _frame([_flat(record) for record in document], file)
    names, *rows = document
    if any(not isinstance(row, list) or len(row) != len(names) for row in rows):
        raise ValueError("its rows are not all as long as the first, which has the names")
    file.check_size(rows=len(rows), columns=len(names))
    return pd.DataFrame(rows, columns=[str(name) for name in names], dtype=object).infer_objects()


def _read_nested(document: dict[str, dict[str, Any]], file: InputFile) -> pd.DataFrame:
    """pandas writes columns of rows, and others write rows of columns. A column has values of one type."""
    frame = _frame(list(document.values()), file).set_axis(list(document))
    by_outer = sum(
        len({isinstance(cell, str) for cell in inner.values() if cell is not None}) > 1 for inner in document.values()
    )
    by_inner = sum(len({isinstance(cell, str) for cell in column.dropna()}) > 1 for _, column in frame.items())
    if (by_outer, len(frame)) < (by_inner, frame.shape[1]):
        frame = frame.T.infer_objects()
    if list(frame.index) == [str(number) for number in range(len(frame))]:
        return frame.reset_index(drop=True)
    return frame.reset_index(names="key", allow_duplicates=True)


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _frame(records: Sequence[dict[str, Any]], file: InputFile) -> pd.DataFrame:
    file.check_size(rows=len(records), columns=len({name for record in records for name in record}))
    return pd.DataFrame(records, index=pd.RangeIndex(len(records)), dtype=object).infer_objects()


def _read_features(document: dict[str, Any], file: InputFile) -> tuple[pd.DataFrame, Shapes | None]:
    import shapely
    from shapely.geometry import shape

    features = document["features"]
    if features and "attributes" in features[0]:
        # An ArcGIS service's own JSON, which is read as a table.
        return _frame([feature["attributes"] for feature in features], file), None
    records = [dict(feature.get("properties") or {}) for feature in features]
    for record, feature in zip(records, features, strict=True):
        if "id" in feature:
            record.setdefault("id", feature["id"])
    frame, geometries = _frame(records, file), np.empty(len(features), dtype=object)
    geometries[:] = [shape(feature["geometry"]) if feature.get("geometry") else None for feature in features]
    if not (declared := document.get("crs")):
        # The standard says degrees, but projected data are often saved without a word.
        crs = "EPSG:4326" if not (np.abs(shapely.bounds(geometries)) > 360).any() else None
    elif declared.get("type") == "name":
        crs = str(declared["properties"]["name"])
    else:
        raise InputError(f"The 'crs' of {file.name} is a link, which is not followed. Remove it, and give --crs.")
    return frame, Shapes(shapely.force_2d(geometries), crs)


def _from_topology(topology: dict[str, Any], layer: str | None, file: InputFile) -> dict[str, Any]:
    """One object as GeoJSON. A border is stored once, as an arc, which the areas on both sides refer to."""
    chosen = topology["objects"][choose_layer(list(topology["objects"]), layer, file.name)]
    transform = topology.get("transform")
    scale, shift = (transform["scale"][:2], transform["translate"][:2]) if transform else ([1, 1], [0, 0])
    steps = (np.array([position[:2] for position in arc], dtype=float) for arc in topology.get("arcs", []))
    arcs = [(arc.cumsum(axis=0) if transform else arc) * scale + shift for arc in steps]
    points = 0

    def line(numbers: list[Any], depth: int, is_ring: bool) -> Floats | list[Any]:
        nonlocal points
        if depth:
            return [line(part, depth - 1, is_ring) for part in numbers]
        # A negative number is an arc walked backwards. Each starts where the last one ends.
        pieces = [arcs[number] if number >= 0 else arcs[~number][::-1] for number in numbers]
        points += sum(map(len, pieces))
        file.check_size(unpacked_bytes=BYTES_PER_POINT * points)
        whole = np.concatenate([pieces[0][:1], *(piece[1:] for piece in pieces)])
        # Simplifying can leave a ring with fewer points than a polygon needs.
        return np.concatenate([whole, *[whole[:1]] * (4 - len(whole))]).tolist() if is_ring else whole.tolist()

    def geometry(one: dict[str, Any]) -> dict[str, Any] | None:
        if (kind := one.get("type")) is None:
            return None
        if kind == "GeometryCollection":
            return {"type": kind, "geometries": [part for part in map(geometry, one["geometries"]) if part]}
        if kind in _DEPTHS:
            return {"type": kind, "coordinates": line(one["arcs"], _DEPTHS[kind], "Polygon" in kind)}
        return {"type": kind, "coordinates": (np.array(one["coordinates"], float)[..., :2] * scale + shift).tolist()}

    members = chosen["geometries"] if chosen.get("type") == "GeometryCollection" else [chosen]
    return {"features": [one | {"geometry": geometry(one)} for one in members], "crs": topology.get("crs")}
