"""Reference systems, accepted only in forms that name no file."""

import re
from functools import lru_cache
from typing import Any

from distcar.errors import InputError

LONGEST_DEFINITION = 20_000

_CODE = re.compile(
    r"(?:\+init=|urn:ogc:def:crs:)?(?P<authority>EPSG|ESRI|OGC|IGNF):(?:[\d.]*:)?(?P<code>\w+)|(?P<number>\d+)",
    re.IGNORECASE,
)
_NAMES_A_FILE = re.compile(
    r"\b(init|file|\w*grids?)\s*=(?!@null\b)|PARAMETERFILE|PROJ4_GRIDS|\.(gsb|gtx|tiff?)\b", re.I
)


@lru_cache(maxsize=32)
def parse_crs(text: str, source: str) -> Any:
    """A pyproj CRS from a code such as EPSG:27700, a name, WKT, PROJJSON or a PROJ string."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    text = text.strip()
    if code := _CODE.fullmatch(text):
        text = f"{(code['authority'] or 'EPSG').upper()}:{code['code'] or code['number']}"
    elif len(text) > LONGEST_DEFINITION or _NAMES_A_FILE.search(text) or _has_path(text):
        raise InputError(f"The reference system of {source} refers to a file or address. Give a code like EPSG:27700.")
    try:
        crs = CRS.from_user_input(text)
    except (CRSError, ValueError):
        raise InputError(
            f"'{text[:80]}' ({source}) is not a known reference system. Try one like EPSG:27700."
        ) from None
    if crs.is_geocentric or (crs.is_geographic and "degree" not in crs.axis_info[0].unit_name.lower()):
        raise InputError(f"The reference system of {source} is neither a map nor in degrees. Convert it to EPSG:4326.")
    return crs


def _has_path(text: str) -> bool:
    """Slashes belong only in the names within WKT and PROJJSON, as in 'OSGB36 / British National Grid'."""
    is_structured = re.match(r"\{|[A-Za-z_]+\s*\[", text)
    return bool(re.search(r"=\s*\S*[/\\]" if is_structured else r"\S[/\\]|[/\\]\S", text))
