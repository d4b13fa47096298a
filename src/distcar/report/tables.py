"""Result tables as the page shows them, and the names of figure files."""

import re
from collections.abc import Sequence

import pandas as pd

from distcar.report.page import Block, Table

# Columns that say which model a row is from. One that never varies says nothing.
_KEYS = ("target", "outcome", "exposure", "method", "shape")
_HEADINGS = {
    "rmse": "RMSE",
    "mae": "median absolute error",
    "r2": "R²",
    "width": "mean interval width",
    "gap": "RMSE above the best",
    "gap_se": "its standard error",
    "e_value": "E-value",
    "e_value_limit": "E-value of the nearer limit",
    "robustness_value": "robustness value",
    "strongest_confounder": "strongest confounder",
    "times_strongest": "times its influence",
    "dic": "DIC",
    "waic": "WAIC",
    "p_w": "p_w",
    "moran_i": "Moran's\N{NO-BREAK SPACE}I",
    "moran_p": "p",
    "mean_deviance": "mean deviance",
    "deviance_at_mean": "deviance at the mean",
}


def shown(rows: pd.DataFrame, name: str, caption: str) -> list[Block]:
    """Rows of the result table `name`, or nothing if there are none."""
    if rows.empty:
        return []
    varying = [key for key in _KEYS if key in rows and rows[key].nunique() > 1]
    rows = rows[[*varying, *(column for column in rows if column not in _KEYS)]].dropna(axis=1, how="all")
    return [Table(rows.rename(columns=_HEADINGS), caption, f"{name}.csv")]


def file_tag(name: str, among: Sequence[str]) -> str:
    """The part of a file name that tells one column from the others. Its number keeps like names apart."""
    if len(among) < 2:
        return ""
    return f"-{list(among).index(name) + 1}-{re.sub('[^A-Za-z0-9]+', '_', name).strip('_')[:30]}".rstrip("-")
