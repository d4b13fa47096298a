import csv

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from distcar.jobs.sheets import read_sheet, write_sheet


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_formulas_become_text_in_cells_and_headers(tmp_path):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "\r=1"]
    write_sheet(tmp_path / "t.csv", pd.DataFrame({"=name": formulas}))
    assert cells(tmp_path / "t.csv") == [[f"'{text}"] for text in ["=name", *formulas]]


def test_ordinary_ids_and_negative_numbers_are_unchanged(tmp_path):
    ids = ["01001", "-5", "-1.5", "S01006506", "a-b", "'s-Hertogenbosch", "NA"]
    write_sheet(tmp_path / "t.csv", pd.DataFrame({"id": ids, "mean": -0.25}))
    assert cells(tmp_path / "t.csv")[1:] == [[name, "-0.25"] for name in ids]


@settings(max_examples=100)
@given(
    st.lists(
        st.tuples(st.text("'=+-@\t\r\n ,\"01.eNA£", min_size=1, max_size=5), st.floats(), st.booleans()), min_size=1
    )
)
def test_a_table_comes_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    table = pd.DataFrame(rows, columns=["id", "-value", "converged"]).assign(count=np.arange(len(rows)))
    pd.testing.assert_frame_equal(read_sheet(path, write_sheet(path, table)), table, check_exact=True)
