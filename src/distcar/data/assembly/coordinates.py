"""Coordinates, and whether they are degrees."""

import re
from collections.abc import Sequence

import numpy as np

from distcar.arrays import Floats
from distcar.data.assembly.crs import parse_crs
from distcar.data.names import counted, fold
from distcar.data.reading.ids import Ids
from distcar.errors import InputError, some_of
from distcar.graph import Points
from distcar.notes import Caution

DEGREES = "EPSG:4326"

_X = re.compile(r"(.*[_.])?(x|east|eastings?)([_.].*)?")
_Y = re.compile(r"(.*[_.])?(y|north|northings?)([_.].*)?")
_LONGITUDE = re.compile(r"(.*[_.]|intpt)?(lon|long|lng|longitud|longitude)([_.\d].*)?")
_LATITUDE = re.compile(r"(.*[_.]|intpt)?(lat|latitud|latitude)([_.\d].*)?")


def in_xy_order(names: Sequence[str], notes: list[str]) -> tuple[str, str]:
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(f"--coords takes two columns, as X,Y or longitude,latitude; got {some_of(names)}.")
    if _are(names[::-1], _LONGITUDE, _LATITUDE) or _are(names[::-1], _X, _Y):
        notes.append(f"Took the coordinates in the order {names[1]}, {names[0]}: east first, then north.")
        return names[1], names[0]
    return names[0], names[1]


def likely_coordinates(columns: Sequence[str]) -> str | None:
    """A pair of columns to suggest for --coords."""
    for patterns in ((_LONGITUDE, _LATITUDE), (_X, _Y)):
        pair = [next((name for name in columns if pattern.fullmatch(fold(name))), "") for pattern in patterns]
        if all(pair):
            return ",".join(pair)
    return None


def points_from_columns(
    xy: Floats, names: Sequence[str], crs: str | None, ids: Ids, source: str, notes: list[str]
) -> tuple[Points, str | None]:
    """The points, and their reference system if it was given or the names say degrees."""
    what = f"'{names[0]}' and '{names[1]}' in {source}"
    if len(absent := ids[np.isnan(xy).any(axis=1)]):
        raise InputError(
            f"{what} are missing for {counted(len(absent), 'area')} ({some_of(absent)}). "
            "Fill them in, or remove the rows."
        )
    named_degrees = _are(names, _LONGITUDE, _LATITUDE)
    if crs is None and named_degrees:
        crs = DEGREES
    on_sphere = crs is not None and is_in_degrees(crs, "--crs")
    if named_degrees and not on_sphere and fits_degrees(xy).all():
        raise InputError(f"{what} are degrees, but --crs is a map projection. Drop --crs, or give {DEGREES}.")
    check_units(xy, on_sphere, crs, ids, what, notes)
    return Points(xy, on_sphere), crs


def is_in_degrees(crs: str, source: str) -> bool:
    return crs == DEGREES or parse_crs(crs, source).is_geographic


def fits_degrees(xy: Floats) -> np.ndarray:
    # Boundaries often overshoot the poles and the 180th meridian by a rounding error.
    return (xy[:, 0] >= -360) & (xy[:, 0] <= 360) & (np.abs(xy[:, 1]) <= 90 + 1e-6)


def check_units(xy: Floats, on_sphere: bool, crs: str | None, ids: Ids, what: str, notes: list[str]) -> None:
    fits = fits_degrees(xy)
    if on_sphere and not fits.all():
        raise InputError(
            f"{what} should be longitude and latitude in degrees, but are out of range for {some_of(ids[~fits])}. "
            "Check their order, or give the map projection with --crs."
        )
    if not on_sphere and len(xy) and fits.all():
        reason = "no reference system is given" if crs is None else "the reference system is a map projection"
        notes.append(
            Caution(
                f"{what} could be degrees, but {reason}, so distances are taken on a plane. If they are longitude and "
                f"latitude, give --crs {DEGREES} to say so."
            )
        )


def _are(names: Sequence[str], *patterns: re.Pattern[str]) -> bool:
    return all(pattern.fullmatch(fold(name)) for pattern, name in zip(patterns, names, strict=True))
