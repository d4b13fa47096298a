"""Settings as people write them, in a TOML job file or as text on a command line."""

import os
import re
import tomllib
import typing
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from distcar.errors import InputError
from distcar.spec import FILE_FIELDS, SPEC_KINDS, JobSpec, parse_spec

_ITEM = re.compile(r'(?:"[^"]*"|\([^()]*\)|[^,])+')
# The first of these settings that is given tells the kind of a job file that does not state it.
_TELLING = {"exposure": "erf", "confounders": "erf", "outcome": "estimate", "models": "compare", "target": "predict"}


def is_list(field: FieldInfo) -> bool:
    return typing.get_origin(field.annotation) is list


def split_list(text: str) -> list[str]:
    """Split at commas, except those inside round brackets or double quotes."""
    items = (item.strip() for item in _ITEM.findall(text))
    return [item[1:-1] if re.fullmatch(r'"[^"]+"', item) else item for item in items if item]


def read_job_file(path: str | os.PathLike[str]) -> JobSpec:
    """The job in a TOML file. The files that it names are relative to the file itself, unless on a server."""
    path = Path(path)
    settings = _read_toml(path)
    kind = settings.setdefault("kind", next((kind for key, kind in _TELLING.items() if key in settings), None))
    fields = SPEC_KINDS[kind].model_fields if isinstance(kind, str) and kind in SPEC_KINDS else {}
    for name, value in settings.items():
        if name in FILE_FIELDS and isinstance(value, str) and not value.startswith("server:"):
            settings[name] = str(path.parent / Path(value).expanduser())
        elif name in fields and is_list(fields[name]) and isinstance(value, str):
            settings[name] = split_list(value)
    try:
        return parse_spec(settings)
    except InputError as error:
        raise InputError(f"In {path.name}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"The job file {path} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path.name} is not a job file: it must be TOML text, saved as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Write one setting a line, with text in quotes: "
            "table = 'areas.csv'."
        ) from None
