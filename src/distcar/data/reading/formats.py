"""A file's format, told from its first bytes and never from its name."""

import re
from typing import Literal

Format = Literal[
    "text",
    "workbook",
    "JSON",
    "Parquet",
    "Feather",
    "Stata",
    "SPSS",
    "SAS",
    "SAS transport",
    "R",
    "dBase",
    "GeoPackage",
    "shapefile",
    "FlatGeobuf",
    "geodatabase",
    "GeoTIFF",
    "NetCDF",
]

SHAPEFILE_MAGIC = b"\x00\x00\x27\x0a"
SQLITE_MAGIC = b"SQLite format 3\x00"
ZIP_MAGIC = b"PK\x03\x04"

_STARTS: dict[Format, bytes] = {
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\0\0|FEA1.{0,4}\0",
    "GeoPackage": SQLITE_MAGIC,
    "shapefile": SHAPEFILE_MAGIC,
    "FlatGeobuf": rb"fgb\x03fgb",
    "workbook": rb"\xd0\xcf\x11\xe0|" + ZIP_MAGIC,
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"(RD[XAB][23]\n)?X\n\0\0\0[\x02\x03]|RDA[23]\nA\n|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    # The version, the date, the number of rows (under 2**24), and after the header's fixed part a field's type.
    "dBase": rb"[\x03-\x05\x30-\x32\x83\x8b\xf5].[\0-\x0c][\0-\x1f]...\0.{35}[A-Z@+]",
    "GeoTIFF": rb"II[*+]\0|MM\0[*+]",
    "NetCDF": rb"CDF[\x01\x02\x05]|\x89HDF\r\n",
}


def format_of(content: bytes) -> Format:
    for known, start in _STARTS.items():
        if re.match(start, content, re.DOTALL):
            return known
    # Dropping the zero bytes and byte-order marks reads the start of UTF-16 as well.
    opening = content[:4096].translate(None, b"\x00\xef\xbb\xbf\xff\xfe \t\r\n")
    return "JSON" if opening.startswith((b'{"', b'[{"', b'[["')) else "text"
