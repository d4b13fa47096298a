import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distcar.data.reading.fill_values import fill_values
from distcar.notes import Caution

DOSES = np.linspace(5.1, 16.3, 30).round(2)
INCOMES = np.linspace(21_000, 94_000, 30).round()
MIGRATION = np.linspace(-310, 420, 30).round()


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        *((DOSES, [code]) for code in (-1, -9, -99, -99.9, -999, -999.9, -9999, -9998, -8888, 99, 999.9, 9999, 99999)),
        *(
            (DOSES, [code])
            for code in (255, -999.25, -3276.8, -32768, 32767, 65535, -2147483648, 1e20, -1e30, 9.96921e36, -9.99e8)
        ),
        *((DOSES, [float(np.float32(code))]) for code in (-999.9, -3.4028235e38, -666666666, -999999999)),
        (INCOMES, [-999999999, -888888888, -666666666, -222222222]),
        (INCOMES, [-999]),
        (INCOMES, [99_999_998, 99_999_999, 99_999_999.99]),
        (INCOMES, [-99, 9999999]),
        (MIGRATION, [-9999]),
        (np.linspace(-80, 4000, 30), [-999]),
        (np.empty(0), [-9999]),
    ],
)
def test_a_fill_value_of_any_kind_is_found(column, codes):
    assert fill_values(np.array([*column, np.nan, *codes, *codes])) == codes


@pytest.mark.parametrize(
    ("column", "real"),
    [
        (MIGRATION, -99),
        (np.linspace(-97.9, -97.5, 30), -99),
        (np.linspace(-60, 45, 30), -99),
        (np.linspace(-700, 900, 30), -999),
        (np.linspace(20, 70, 30), 99.9),
        (np.linspace(500, 8000, 30), 9999),
        (INCOMES, 999),
        (INCOMES, 990_000),
        (np.arange(30.0), -1),
        (np.tile([0.0, 1], 15), -1),
        (np.linspace(0.1, 0.2, 30), 0.99),
        (DOSES, 1234.5),
    ],
)
def test_a_real_value_that_resembles_one_is_not(column, real):
    assert fill_values(np.array([*column, real, real])) == []


@given(st.integers(0, 10_000), st.sampled_from([0.1, 1, 10, 100, 1000]))
def test_rounded_measurements_have_none(seed, scale):
    values = np.random.default_rng(seed).normal(size=200) * scale
    assert fill_values(values.round()) == fill_values(np.abs(values).round(1)) == []


def table(*cells):
    return "id,pm\n" + "".join(f'A{row},"{cell}"\n' for row, cell in enumerate([*cells, *DOSES]))


def test_they_are_missing_with_a_warning_whose_advice_keeps_them(load):
    study = load(table("-999.90", "-9.999e2", "1E+20"), id="id")
    assert np.isnan(study.numbers("pm", "exposure")).sum() == 3
    (warning,) = study.notes
    assert isinstance(warning, Caution)
    assert "pm (-999.9 in 2 rows, 1e+20 in 1 row). Give --keep=-999.9,1e+20 if" in warning
    kept = load(table("-999.90", "-9.999e2", "1E+20"), id="id", keep=["-999.9", "1e+20"])
    assert (kept.numbers("pm", "exposure")[:3].tolist(), kept.notes) == ([-999.9, -999.9, 1e20], ())


def test_listed_marks_match_by_value_and_in_single_precision(load):
    study = load(table("12.50", "1.25e1", "12.51", "3.0"), missing=["12.5"], zero=["3"])
    np.testing.assert_array_equal(study.numbers("pm", "exposure")[:4], [np.nan, np.nan, 12.51, 0])
    single = pd.DataFrame({"pm": np.array([7.7, 7.8], dtype=np.float32)}).to_parquet()
    assert np.isnan(load(single, missing=["7.7"]).numbers("pm", "exposure")).tolist() == [True, False]


@pytest.mark.parametrize(("people", "is_real"), [(1_050_321, True), (30_321, False), (999_999, False)])
def test_a_count_of_999_is_real_where_the_population_bears_it_out(load, people, is_real):
    rows = "".join(f"{round(size / 1000)},{size}\n" for size in INCOMES)
    assert (load(f"cases,people\n{rows}999,{people}\n").table["cases"].iloc[-1] == 999) == is_real


@pytest.mark.parametrize(("code", "unit"), [("$2,500-", "$"), ("2500\u2013", ""), ("2500 -", "")])
def test_a_bottom_code_is_a_bound_however_it_is_dressed(load, code, unit):
    study = load("id,pay\n" + "".join(f'{pay},"{unit}{pay:,.0f}"\n' for pay in INCOMES) + f'0,"{code}"\n')
    assert study.withheld("pay").below[-1] == pytest.approx(2500)


def test_a_dash_for_no_cents_is_not_a_minus_sign(load):
    assert load('id,pay\n1,45.-\n2,"38,-"\n3,52.\u2013\n').table["pay"].tolist() == [45, 38, 52]


def test_a_multiplier_is_not_a_flag(load):
    assert "pay" in load("id,pay\n1,900\n2,2 bn\n3,700\n4,650\n").problems
