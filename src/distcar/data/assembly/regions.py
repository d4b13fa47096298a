"""A coarser geography, such as states, in which each area lies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from distcar.arrays import Ints
from distcar.data.names import counted
from distcar.data.reading.ids import Ids, loose_key
from distcar.errors import InputError, some_of


@dataclass(frozen=True, eq=False)
class Regions:
    """`names` are in order of first appearance in the column, and `of_area` indexes them."""

    column: str
    names: Ids
    of_area: Ints


def read_regions(labels: Ids, ids: Ids, column: str, source: str, notes: list[str]) -> Regions:
    """From each row's label and id. Labels that differ only in case or leading zeros are one region."""
    if len(blank := pd.unique(ids[labels == ""])):
        raise InputError(
            f"The region '{column}' is empty in {counted(len(blank), 'area')} of {source} ({some_of(blank)}). Give "
            "every area a region, or remove those rows."
        )
    spelled, spellings = pd.factorize(labels)
    merged = pd.factorize(np.array([loose_key(label) for label in spellings], dtype=object))[0]
    codes, names = merged[spelled], spellings[np.unique(merged, return_index=True)[1]]
    if respelled := [
        f"{label} as {name}" for label, name in zip(spellings, names[merged], strict=True) if label != name
    ]:
        notes.append(f"Read regions of '{column}' that differ only in case or zeros as one ({some_of(respelled)}).")

    pairs = pd.DataFrame({"id": ids, "region": codes}).drop_duplicates()
    if len(split := pairs[pairs["id"].duplicated(keep=False) & (pairs["id"] != "")]):
        groups = split.groupby("id", sort=False)["region"]
        examples = [f"{area} in {' and '.join(names[own])}, data rows {some_of(own.index + 1)}" for area, own in groups]
        raise InputError(
            f"{counted(len(examples), 'area')} of {source} {'is' if len(examples) == 1 else 'are'} in more than one "
            f"region of '{column}' ({'; '.join(examples[:3])}). Put each area in one region."
        )
    return Regions(column, names, pairs["region"].to_numpy())
