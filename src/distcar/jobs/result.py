"""What a job hands to the writer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Result:
    """`tables` become CSV files of those names; each of `files` writes itself to the path that it is given.

    One of `files` that cannot be written is left out with a warning, so that it does not cost the fit.
    `findings` are sentences in plain words. `diagnostics` go into summary.json, so they hold JSON's types.
    """

    tables: Mapping[str, pd.DataFrame]
    findings: list[str]
    warnings: list[str]
    diagnostics: Mapping[str, Any]
    files: Mapping[str, Callable[[Path], None]] = field(default_factory=dict)
