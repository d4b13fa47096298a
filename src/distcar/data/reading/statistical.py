"""The files of Stata, SPSS, SAS and R."""

import io
import tempfile
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distcar.data.names import fold
from distcar.data.reading.files import InputFile
from distcar.data.reading.shapes import Contents, Shapes, choose_layer
from distcar.errors import InputError, some_of
from distcar.notes import Caution, Note

_READERS = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
# Stata counts these from 1960: how many there are in a year, and how they are written.
_STATA_PERIODS = {"%th": (2, "H"), "%tq": (4, "Q"), "%tm": (12, "M")}


def read_labelled(file: InputFile, encoding: str | None, keys: Collection[str]) -> Contents:
    """Stata, SPSS or SAS. `keys` are the folded names of columns that must keep their codes, as an id must."""
    import pyreadstat

    with tempfile.TemporaryDirectory(prefix="distcar-") as folder:
        (path := Path(folder, "table")).write_bytes(file.content)
        read = getattr(pyreadstat, _READERS[file.format])
        try:
            frame, facts = read(path, encoding=encoding)
        except UnicodeDecodeError:
            frame, facts = read(path, encoding="cp1252")
    file.check_table(frame)
    if file.format == "SAS transport" and len(file.content) % 80:
        raise file.unreadable("it is cut short")
    named, partly = {}, {}
    for name, labels in facts.variable_value_labels.items():
        column = frame[name]
        if fold(name) in keys or not (used := [code for code in labels if (column == code).any()]):
            continue
        if column.dropna().isin(used).all():
            frame[name], named[name] = column.map(labels), name
        else:
            partly[name] = f"{name} ({some_of(f'{code} is {labels[code]!r}' for code in used)})"
    for name, written in facts.original_variable_types.items():
        if (period := _STATA_PERIODS.get((written or "")[:3])) is not None:
            frame[name] = [None if pd.isna(count) else _period(int(count), *period) for count in frame[name]]
    notes: list[str] = [Note.listing("Read as their labels, and not their codes", named)] if named else []
    if partly:
        advice = "List those that mean no answer in --missing."
        notes.append(Caution.listing("Kept as numbers, though some values have labels", partly, advice))
    return Contents(frame, None, notes)


def _period(count: int, in_year: int, letter: str) -> str:
    return f"{1960 + count // in_year}{letter}{count % in_year + 1}"


def read_r(file: InputFile, layer: str | None) -> Contents:
    """A data frame, a tibble or an sf object, from saveRDS or save. None of R's code is run."""
    import rdata
    import shapely

    def polygon(rings: Any, _: Any = None) -> Any:
        return shapely.Polygon(rings[0][:, :2], [ring[:, :2] for ring in rings[1:]]) if len(rings) else None

    def series(shapes: Any, attributes: Mapping[str, Any]) -> Any:
        systems.append(attributes.get("crs", {}))
        return pd.Series(list(shapes.values() if isinstance(shapes, dict) else shapes), dtype=object).array

    systems: list[Mapping[str, Any]] = []
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: _dates(days, "D"),
        "POSIXct": lambda seconds, _: _dates(seconds, "s"),
        "integer64": lambda bits, _: pd.Series(bits.view(np.int64), dtype="Int64").replace(-(2**63), pd.NA).array,
        "POINT": lambda xy, _: shapely.Point(xy[:2]),
        "POLYGON": polygon,
        "MULTIPOLYGON": lambda parts, _: shapely.MultiPolygon([polygon(rings) for rings in parts]),
        "sfc": series,
    }
    is_single = not file.content.startswith(b"RD")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_file(io.BytesIO(file.content), extension=".rds" if is_single else ".rda")
        saved = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {str(name): one for name, one in objects.items() if isinstance(one, pd.DataFrame)}
    if not frames:
        raise InputError(f"{file.name} holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    frame = frames[chosen := choose_layer(list(frames), None if "" in frames else layer, file.name)]
    notes = [f"Read the data frame '{chosen}' of {file.name}."] if len(objects) > 1 else []
    file.check_table(frame)
    # Row names that are not numbers are often the areas' names.
    if frame.index.dtype.kind not in "iu":
        frame.insert(0, "row.names", frame.index.to_numpy(), allow_duplicates=True)
    frame = frame.reset_index(drop=True)
    spatial = [
        name
        for name, column in frame.items()
        if column.dtype == object and shapely.is_geometry(column.to_numpy()).any()
    ]
    if not spatial:
        return Contents(frame, None, notes)
    texts = (np.ravel(system.get(key, [])) for system in systems[:1] for key in ("wkt", "proj4string"))
    crs = next((str(text[0]) for text in texts if len(text) and isinstance(text[0], str)), None)
    geometries = np.array([one if shapely.is_geometry(one) else None for one in frame[spatial[0]]], dtype=object)
    return Contents(frame.drop(columns=spatial), Shapes(geometries, crs), notes)


def _dates(counts: Any, unit: Any) -> Any:
    return pd.to_datetime(np.ma.filled(np.ma.asarray(counts).astype(float), np.nan), unit=unit).array
