import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distcar import Car
from distcar.models.predict.folds import default_scheme, make_folds
from distcar.models.predict.panel.gaps import cell_folds, gaps_of
from distcar.models.predict.panel.history import History
from distcar.models.predict.panel.levels import forecast_level
from tests.made_up_histories import ROLES, gaps, hiding, histories

TABLE = histories()
WHOLE = Car(**ROLES).read(TABLE, "price")


@pytest.mark.parametrize("design", ["random", "areas", "forecast"])
def test_folds_leave_rows_of_the_kind_that_is_wanted(design):
    sample = WHOLE.hiding(np.flatnonzero(TABLE["year"] == 2015 if design == "forecast" else gaps(TABLE)[design]))
    assert default_scheme(sample) == design
    for rows in make_folds(sample, 3, design, 0):
        assert set(gaps_of(sample.hiding(rows, onward=design == "forecast"))[rows]) == {design}


@given(st.integers(0, 1000), st.integers(2, 6))
def test_the_last_years_are_held_out_together_with_the_earlier_ones_left_in(seed, count):
    sample = WHOLE.hiding(np.flatnonzero((WHOLE.times >= 4) & (WHOLE.nodes % 4 == 0)))
    folds, alike = cell_folds(sample, count, np.random.default_rng(seed))
    assert sorted(np.concatenate(folds)) == list(np.flatnonzero(sample.known))
    assert (alike == (sample.known & (sample.times >= 4))).all()
    for rows in folds:
        areas = np.isin(sample.nodes, sample.nodes[rows[alike[rows]]])
        assert (np.isin(np.arange(len(sample)), rows) == alike)[areas].all()


def test_forecast_folds_are_as_long_as_the_forecast():
    table = histories(side=4, years=9)
    sample = Car(**ROLES).read(hiding(table, table["year"] > 2016), "price")
    assert [set(sample.times[rows]) for rows in make_folds(sample, 5, "forecast", 0)] == [{3, 4}, {5, 6}]


@pytest.mark.parametrize("forecast", [False, True])
def test_summaries_hold_nothing_that_the_row_could_not_know(forecast):
    training = Car(**ROLES).encode_training(WHOLE)
    history = History.fit(training, training.target)
    before = history.summaries(3.0, forecast=forecast)
    history.departures[np.s_[:, 3:] if forecast else np.s_[7, 3]] += 5.0
    after = history.summaries(3.0, forecast=forecast)
    for name in ("base", "linear", "others"):
        np.testing.assert_allclose(getattr(before, name)[7], getattr(after, name)[7], atol=0 if forecast else 0.05)
    assert forecast == np.array_equal(before.linear, after.linear)


@pytest.mark.parametrize("ahead", [1, 3])
def test_the_interval_of_a_random_walk_s_level_covers(ahead):
    walks, times = np.random.default_rng(0).normal(0.5, 1, (400, 8 + ahead)).cumsum(axis=1), np.arange(8.0)
    found = [forecast_level(times, walk[:8], 7.0 + ahead) for walk in walks]
    covered = np.mean([abs(one.mean - walk[-1]) < one.reach(0.95) for one, walk in zip(found, walks, strict=True)])
    assert 0.92 < covered < 0.99


def test_a_season_is_followed():
    times = np.arange(30.0)
    levels = np.sin(times * np.pi / 6) + np.random.default_rng(0).normal(0, 0.02, 30)
    assert forecast_level(times, levels, 33.0).mean == pytest.approx(-1, abs=0.15)
