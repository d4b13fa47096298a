"""Settings as people write them, in a TOML job file or as text on a command line."""

import codecs
import os
import re
import tomllib
import typing
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from distcar.errors import InputError
from distcar.spec import SPEC_KINDS, JobSpec, parse_spec
from distcar.spec.base import UNSPLIT_FIELDS, with_files

_ITEM = re.compile(r'(?:"[^"]*"|\([^()]*\)|[^,])+')
# The first of these settings that is given tells the kind of a job file that does not state it.
_TELLING = {"exposure": "erf", "confounders": "erf", "outcome": "estimate", "models": "compare", "target": "predict"}


def is_list(field: FieldInfo) -> bool:
    return typing.get_origin(field.annotation) is list


def is_split(name: str, field: FieldInfo) -> bool:
    """Whether text for this setting is a list with commas between."""
    return is_list(field) and name not in UNSPLIT_FIELDS


def split_list(text: str) -> list[str]:
    """Split at commas, except those inside round brackets or double quotes."""
    items = (item.strip() for item in _ITEM.findall(text))
    return [item[1:-1] if re.fullmatch(r'"[^"]+"', item) else item for item in items if item]


def read_job_file(path: str | os.PathLike[str]) -> JobSpec:
    """The job in a TOML file. The files that it names are relative to the file itself, unless on a server."""
    path = Path(path)
    settings = _plain_keys(_read_toml(path), path.name)
    kind = settings.setdefault("kind", next((kind for key, kind in _TELLING.items() if key in settings), None))
    fields = SPEC_KINDS[kind].model_fields if isinstance(kind, str) and kind in SPEC_KINDS else {}
    for name, value in settings.items():
        if name in fields and is_split(name, fields[name]) and isinstance(value, str):
            settings[name] = split_list(value)

    def beside(slot: str, file: Any) -> Any:
        is_local = isinstance(file, str) and not file.startswith("server:")
        return str(path.parent / Path(file).expanduser()) if is_local else file

    try:
        return parse_spec(with_files(settings, beside))
    except InputError as error:
        raise InputError(f"In {path.name}: {error}") from None


def _plain_keys(settings: dict[str, Any], source: str) -> dict[str, Any]:
    """`Geometry-ID` is `geometry_id`."""
    plain: dict[str, Any] = {}
    for key, value in settings.items():
        if (name := re.sub(r"[\s-]+", "_", key.strip("- ").lower())) in plain:
            raise InputError(f"{source} gives '{name}' twice, in different spellings. Keep one.")
        plain[name] = value.lower() if name == "kind" and isinstance(value, str) else value
    return plain


def _decoded(content: bytes) -> str:
    """Notepad's "Unicode" and PowerShell's `>` write UTF-16."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    return content.decode("utf-8-sig")


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(re.sub(r"\r\n?", "\n", _decoded(path.read_bytes())))
    except OSError as error:
        raise InputError(f"The job file {path} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path.name} is not a job file: it must be TOML text, saved as UTF-8 or UTF-16.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Write one setting a line, with text in quotes: "
            "table = 'areas.csv'."
        ) from None
