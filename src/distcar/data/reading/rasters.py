"""GeoTIFF and NetCDF grids, cut to the part that is wanted, as the centres and values of their cells."""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from distcar.arrays import Bools, Floats
from distcar.data.names import find_column, fold
from distcar.data.reading.files import existing_file, open_input
from distcar.data.reading.fill_values import among, fill_values
from distcar.data.reading.formats import format_of
from distcar.errors import InputError, some_of
from distcar.notes import Caution

# For a reference system, which of some x and which of some y are wanted.
Window: TypeAlias = Callable[[str | None, Floats, Floats], tuple[Bools, Bools]]

_AXES = (
    r"lon|long|longitude|nav_lon|xlong|x|projection_x_coordinate|eastings?",
    r"lat|latitude|nav_lat|xlat|y|projection_y_coordinate|northings?",
)
_COMPRESSED = (b"\x1f\x8b", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ")


@dataclass(frozen=True)
class Cells:
    """`values` are NaN where the file has no data."""

    source: str
    xy: Floats
    crs: str | None
    values: dict[str, Floats]


def is_raster(location: str) -> bool:
    return _opened(location)[0] in ("GeoTIFF", "NetCDF")


def read_raster(location: str, names: Sequence[str], crs: str | None, window: Window, notes: list[str]) -> Cells:
    """With no `names`, the file's only band or variable. `crs` overrides the file's."""
    kind, content = _opened(location)
    source = Path(location).name
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cells = (_geotiff if kind == "GeoTIFF" else _netcdf)(content, source, names, crs, window, notes)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source} cannot be read as {kind} ({str(error)[:200]}). Download it again.") from None
    if not len(cells.xy):
        raise InputError(f"The cells of {source} lie far from the areas. Check its reference system, or give --crs.")
    return cells


def _opened(location: str) -> tuple[str, Path | io.BytesIO]:
    """A plain file is left on the disk, so that only the wanted part of a global grid is read."""
    path = existing_file(location)
    with path.open("rb") as file:
        start = file.read(4096)
    if not start.startswith(_COMPRESSED):
        return format_of(start), path
    content = open_input(path).content
    return format_of(content), io.BytesIO(content)


def _pick(names: Sequence[str], offered: Sequence[str], source: str, notes: list[str]) -> dict[str, str]:
    """For each name in the result, the band or variable. A file's only one takes whatever name is asked for."""
    if len(offered) == 1 and len(names) <= 1:
        if names and fold(names[0]) != fold(offered[0]) and offered[0] != "band_1":
            notes.append(f"Took '{offered[0]}', the only variable of {source}, as '{names[0]}'.")
        return {names[0] if names else offered[0]: offered[0]}
    if not names:
        raise InputError(f"{source} should have one band or variable to weight by; it has {some_of(offered, 20)}.")
    found = [find_column(f"band_{name}" if name.isdecimal() else name, offered, "band", source) for name in names]
    return dict(zip(found, found, strict=True))


def _span(wanted: Bools) -> slice:
    """From the first wanted to the last, and one more on each side."""
    places = np.flatnonzero(wanted)
    return slice(max(places[0] - 1, 0), min(places[-1] + 2, len(wanted))) if len(places) else slice(0, 0)


def _geotiff(
    content: Any, source: str, names: Sequence[str], crs: str | None, window: Window, notes: list[str]
) -> Cells:
    import rasterio

    with rasterio.open(content, driver="GTiff") as image:
        place = image.transform
        if place.is_identity:
            raise InputError(f"{source} does not say where its cells are. Export it as a GeoTIFF, with its location.")
        crs = crs or (image.crs.to_wkt() if image.crs else None)
        columns, rows = np.arange(image.width) + 0.5, np.arange(image.height) + 0.5
        across, down = slice(0, image.width), slice(0, image.height)
        if place.b == place.d == 0:
            across, down = map(_span, window(crs, place.c + place.a * columns, place.f + place.e * rows))
        column, row = (axis.ravel() for axis in np.meshgrid(columns[across], rows[down]))
        bands = [name or f"band_{number}" for number, name in enumerate(image.descriptions, 1)]
        if any(name.isdecimal() for name in names):
            bands = [f"band_{number}" for number in image.indexes]
        values = {}
        for name, band in _pick(names, bands, source, notes).items() if len(row) else ():
            index = bands.index(band)
            stored = image.read(index + 1, window=rasterio.windows.Window.from_slices(down, across), masked=True)
            values[name] = stored.astype(float).filled(np.nan).ravel() * image.scales[index] + image.offsets[index]
    xy = np.column_stack([place.c + place.a * column + place.b * row, place.f + place.d * column + place.e * row])
    return Cells(source, xy, crs, values)


def _netcdf(
    content: Any, source: str, names: Sequence[str], crs: str | None, window: Window, notes: list[str]
) -> Cells:
    import xarray

    with content.open("rb") if isinstance(content, Path) else content as stream:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
        stream.seek(0)
        data = xarray.open_dataset(stream, engine=engine, decode_times=False, decode_timedelta=False)
        x, y = _axes(data, source)
        plane = {*data[x].dims, *data[y].dims}
        offered = [name for name, one in data.data_vars.items() if plane <= set(one.dims) and name not in (x, y)]
        chosen = _pick(names, offered, source, notes)
        crs = crs or _netcdf_crs(data, x, data[next(iter(chosen.values()))])
        to_metres = 1000.0 if str(data[x].attrs.get("units")).lower() in ("km", "kilometers", "kilometres") else 1.0
        if len(plane) == 2 and data[x].ndim == 1:
            spans = map(_span, window(crs, *(data[axis].to_numpy().astype(float) * to_metres for axis in (x, y))))
            data = data.isel(dict(zip((*data[x].dims, *data[y].dims), spans, strict=True)))
        east, north = xarray.broadcast(data[x], data[y])
        xy = np.column_stack([axis.transpose(*east.dims).to_numpy().astype(float).ravel() for axis in (east, north)])
        values = {name: _one_value(data[variable], east.dims, source, notes) for name, variable in chosen.items()}
    placed = np.isfinite(xy.sum(axis=1))
    return Cells(source, xy[placed] * to_metres, crs, {name: value[placed] for name, value in values.items()})


def _axes(data: Any, source: str) -> tuple[str, str]:
    """Longitude and latitude if the file has them, else x and y."""

    def rank(name: str, pattern: str) -> int | None:
        words = fold(name), fold(str(data[name].attrs.get("standard_name", "")))
        return next(
            (place for place, word in enumerate(pattern.split("|")) if any(re.fullmatch(word, one) for one in words)),
            None,
        )

    found = []
    for pattern in _AXES:
        ranks = {name: rank(str(name), pattern) for name in data.variables if data[name].ndim in (1, 2)}
        if not (known := {name: place for name, place in ranks.items() if place is not None}):
            raise InputError(
                f"{source} has no longitude and latitude, or x and y, among {some_of(data.variables, 20)}."
            )
        found.append(min(known, key=known.__getitem__))
    return found[0], found[1]


def _netcdf_crs(data: Any, x: str, variable: Any) -> str | None:
    from pyproj import CRS

    described = f"{x} {data[x].attrs.get('standard_name')} {data[x].attrs.get('units')}".lower()
    if "lon" in described or "degree" in described:
        return "EPSG:4326"
    mapping = variable.attrs.get("grid_mapping")
    return CRS.from_cf(dict(data[mapping].attrs)).to_wkt() if mapping in data.variables else None


def _one_value(variable: Any, plane: Sequence[str], source: str, notes: list[str]) -> Floats:
    """Each cell's value, or its mean over time. Times are read one by one."""
    variable = variable.squeeze([name for name, size in variable.sizes.items() if size == 1 and name not in plane])
    extra = [name for name in variable.dims if name not in plane]
    if len(extra) > 1 or (extra and not re.search(r"time|date|day|month|year|^t$", fold(extra[0]))):
        raise InputError(
            f"'{variable.name}' in {source} has several values for each cell, along {some_of(extra)}. Save the one "
            "level that you want."
        )
    if extra:
        notes.append(Caution(f"'{variable.name}' is the mean of the {variable.sizes[extra[0]]:,} times in {source}."))
    total = count = np.zeros(np.prod([variable.sizes[name] for name in plane]))
    for layer in (variable.isel({extra[0]: step}) for step in range(variable.sizes[extra[0]])) if extra else [variable]:
        values = _valid(layer.transpose(*plane).to_numpy().astype(float).ravel(), variable)
        if extra:
            values = np.where(among(values, fill_values(values)), np.nan, values)
        total, count = total + np.nan_to_num(values, posinf=0, neginf=0), count + np.isfinite(values)
    return total / np.where(count > 0, count, np.nan)


def _valid(values: Floats, variable: Any) -> Floats:
    """xarray knows a declared fill value, but not a declared range, which is in the units that were stored."""
    attributes, stored = variable.attrs, variable.encoding
    limits = attributes.get("valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)))
    limits = pd.to_numeric(np.ravel(limits), errors="coerce")
    if limits.dtype.kind in "iu" or any(
        np.ravel(attributes.get(key, 0.0)).dtype.kind in "iu" for key in ("valid_min", "valid_max")
    ):
        limits = np.sort(limits * float(stored.get("scale_factor", 1)) + float(stored.get("add_offset", 0)))
    if len(limits) != 2:
        return values
    slack = 1e-6 * np.abs(limits)
    return np.where((values < limits[0] - slack[0]) | (values > limits[1] + slack[1]), np.nan, values)
