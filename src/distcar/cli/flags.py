"""A spec's fields as flags, so that the command cannot fall out of step with job files and the service."""

import re
from collections.abc import Mapping
from typing import Any

import click
from pydantic.fields import FieldInfo

from distcar.errors import InputError
from distcar.jobs.settings import is_list, is_split, split_list
from distcar.spec import FILE_FIELDS, SPEC_KINDS, JobSpec, StudySpec, parse_spec
from distcar.spec.base import leaves


def spec_parameters(kind: str) -> list[click.Parameter]:
    """TABLE, then the required flags, those of this kind of job, and those that every job has."""
    fields = {name: field for name, field in SPEC_KINDS[kind].model_fields.items() if name not in ("kind", "table")}
    order = sorted(fields, key=lambda name: (not fields[name].is_required(), name in StudySpec.model_fields))
    return [click.Argument(["table"]), *(_option(name, fields[name]) for name in order)]


def spec_from_flags(kind: str, flags: Mapping[str, Any]) -> JobSpec:
    """Flags arrive as text, and the spec converts and checks them, so that its wording is the only one."""
    fields = SPEC_KINDS[kind].model_fields
    settings = {
        name: [item for text in value for item in split_list(text)] if is_split(name, fields[name]) else value
        for name, value in flags.items()
        if value not in (None, ())
    }
    try:
        return parse_spec({"kind": kind, **settings})
    except InputError as error:
        texts = (text for name, value in flags.items() if value and is_split(name, fields[name]) for text in value)
        if worded := next((text for text in texts if re.search(r"^[^\"(]*(\w, \w|\d,000)", text)), None):
            raise InputError(f"{error} If '{worded}' is one name, put it in inner quotes: '\"{worded}\"'.") from None
        raise


def _option(name: str, field: FieldInfo) -> click.Option:
    flag = name.replace("_", "-")
    if field.annotation is bool:
        names = f"--{flag}/--no-{flag}" if field.default else f"--{flag}"
        return click.Option([names, name], is_flag=True, default=field.default, help=field.description)
    kinds, choices = leaves(field.annotation)
    if name in FILE_FIELDS:
        metavar = "FILE"
    elif name == "where":
        metavar = "COL=VALUE"
    elif kinds & {int, float}:
        metavar = "N[,M]" if is_list(field) else "N"
    else:
        metavar = "A[,B]" if is_list(field) else "NAME"
    sentences = [field.description or ""]
    if choices:
        sentences.append(f"Choices: {', '.join(choices)}.")
    if not field.is_required() and field.default not in (None, [], ""):
        sentences.append(f"Default: {','.join(map(str, field.default)) if is_list(field) else field.default}.")
    return click.Option(
        [f"--{flag}", name],
        metavar=metavar,
        multiple=is_list(field),
        required=field.is_required(),
        help=" ".join(sentences),
    )
