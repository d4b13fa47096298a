import shlex

import numpy as np
import pandas as pd
import pytest

from distcar.compute.long_tables import expected_counts
from distcar.errors import InputError
from distcar.spec import StudySpec

COLUMNS = {"id": "area", "strata": "age", "population": "people", "outcomes": "deaths"}


def strata(labels, sums=None, seed=0):
    """`sums` are more labels, each with the positions of the labels that it adds up."""
    rng = np.random.default_rng(seed)
    people = rng.integers(200, 2000, (8, len(labels)))
    deaths = rng.binomial(people, 0.04)
    parts = {label: [place] for place, label in enumerate(labels)} | (sums or {})
    rows = [
        (f"Z{area}", label, people[area, places].sum(), deaths[area, places].sum())
        for area in range(8)
        for label, places in parts.items()
    ]
    return pd.DataFrame(rows, columns=["area", "age", "people", "deaths"])


@pytest.mark.parametrize(
    ("labels", "sums", "how"),
    [
        (["0-14", "15-64", "65-84", "85+"], {"65+": [2, 3]}, "overlaps"),
        (["Under 5 years", "5 to 17 years", "18 years and over"], {"15 to 44 years": [2]}, "overlaps"),
        (["Y_LT5", "Y5-9", "Y10-64", "Y_GE65"], {"Y_LT10": [0, 1]}, "overlaps"),
        (["0", "1", "2", "3+"], {"0-2": [0, 1, 2]}, "overlaps"),
        (["young", "old"], {"Total, all ages": [0, 1]}, "the labels say"),
        (["M", "F"], {"T": [0, 1]}, "is the sum of"),
        (["child", "youth", "adult", "old"], {"dependent": [0, 3]}, "is the sum of"),
        (list("abcdefghijklmn"), {"z": [3, 4, 5]}, "is the sum of"),
    ],
)
def test_strata_that_hold_others_are_refused_with_advice_that_works(write, labels, sums, how):
    path = write(strata(labels, sums).to_csv(index=False))
    with pytest.raises(InputError, match=f"count people twice, as .*{how}") as refusal:
        expected_counts(path, **COLUMNS)
    where = shlex.split(str(refusal.value).partition("Give ")[2].partition(" to leave")[0])[1::2]
    found = expected_counts(StudySpec(table=path, where=where), **COLUMNS).table
    pd.testing.assert_frame_equal(found, expected_counts(strata(labels), **COLUMNS).table)


@pytest.mark.parametrize(
    "table",
    [
        strata(["0-5", "5-10", "10-15", "15+"]),
        strata(["<1", "1-4", "5-64", "over 64"]),
        strata(["White", "Black", "All other races"]),
        strata(["a", "b", "c"]).assign(people=[1000, 2000, 3000] * 8),
        pd.concat(
            [strata(["0-64", "65+"]), strata(["0-64", "65-84", "85+"]).replace({"area": {"Z": "Y"}}, regex=True)]
        ),
        *(strata(list("abcdefghi"), seed=seed) for seed in range(3)),
    ],
)
def test_strata_that_only_seem_to_overlap_pass(table):
    assert expected_counts(table, **COLUMNS).table["deaths"].sum() == table["deaths"].sum()


@pytest.mark.parametrize("form", ["plain", "parquet", "frame"])
def test_a_total_is_found_in_a_column_that_is_not_among_the_strata(write, form):
    ages = [strata(["M", "F"], {"T": [0, 1]}, seed).rename(columns={"age": "sex"}).assign(age=seed) for seed in (1, 2)]
    table = pd.concat([rows.assign(year=year) for rows in ages for year in (2018, 2019)], ignore_index=True)

    def source(rows):
        return rows if form == "frame" else write(rows.to_csv(index=False) if form == "plain" else rows.to_parquet())

    with pytest.raises(InputError, match='--where "sex!=T"'):
        expected_counts(source(table), **COLUMNS)
    parts = table[table["sex"] != "T"]
    assert expected_counts(source(parts), **COLUMNS).table["deaths"].sum() == parts["deaths"].sum()
