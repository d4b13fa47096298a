"""What can go wrong with a job, and the wording that its messages share."""

import difflib
import re
import shlex
from collections.abc import Iterable


class DistcarError(Exception):
    """A failure whose message is written for the user."""


class InputError(DistcarError, ValueError):
    """The input or the settings are wrong. The message says what, where, and what to do."""


class FitError(DistcarError):
    """A model could not be fitted well enough for its numbers to be trusted."""


class CancelledError(DistcarError):
    """The job was stopped on request."""


class DistcarWarning(UserWarning):
    """Something that a reader of the results should know."""


def some_of(values: Iterable[object], most: int = 5) -> str:
    """List the first few values, and count the rest."""
    names = [str(value) for value in values]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def flag_with(flag: str, values: Iterable[str]) -> str:
    """A flag and its list of values, quoted so that it can be pasted into a shell."""
    items = ",".join(f'"{value}"' if "," in value else value for value in dict.fromkeys(values))
    if re.fullmatch(r"[\w.,+:/@%=-]+", items):
        return f"--{flag}={items}"
    # Double quotes work in every shell, so they are used wherever they protect the text.
    return f"--{flag}={shlex.quote(items)}" if re.search(r'["$`\\!]', items) else f'--{flag}="{items}"'


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists the choices if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"The choices are {some_of(by_folded.values(), most=20)}."
