"""An estimator's legal settings are its annotations, and one template words every complaint."""

import dataclasses
import functools
from typing import Any, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from distcar.errors import InputError


def check_settings(estimator: Any) -> None:
    kind: Any = type(estimator)
    for name, rule in _rules(kind).items():
        value = getattr(estimator, name)
        try:
            cleaned = rule.validate_python(value)
        except ValidationError as error:
            raise InputError(_complaint(name, error.errors()[0]["msg"], value)) from None
        # Pydantic would read "5" or 5.0 as 5, but the estimator keeps what it was given.
        if isinstance(cleaned, int | float) and (
            isinstance(value, str) or (type(cleaned), type(value)) == (int, float)
        ):
            raise InputError(_complaint(name, f"Input should be of type {type(cleaned).__name__}", value))


def _complaint(name: str, message: str, value: Any) -> str:
    return f"'{name}': {message[0].lower()}{message[1:]}; got {value!r}."


@functools.cache
def _rules(cls: Any) -> dict[str, TypeAdapter[Any]]:
    hints = get_type_hints(cls, include_extras=True)
    config = ConfigDict(arbitrary_types_allowed=True)
    return {field.name: TypeAdapter(hints[field.name], config=config) for field in dataclasses.fields(cls)}
