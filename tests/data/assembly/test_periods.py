import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcar.data.assembly.periods import read_periods
from distcar.data.reading.ids import as_ids
from distcar.errors import InputError


def read(labels, notes=None):
    return read_periods(as_ids(pd.Series(labels)), "when", "t.csv", [] if notes is None else notes)


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ("2016|2017|2018|2021", [0, 1, 2, 5]),
        ("1990|2000|2010|2015", [0, 1, 2, 2.5]),
        ("8|9|10|12", [0, 1, 2, 4]),
        ("wave 9|wave 10|wave 12", [0, 1, 3]),
        ("2019|2020|2021 (provisional)", [0, 1, 2]),
        ("1998/99|1999/00|2000/01|2002/03", [0, 1, 2, 4]),
        ("2009-10|2010-11|2011-12", [0, 1, 2]),
        ("FY2018\u20132019|FY2019\u20132020", [0, 1]),
        ("201718|201819|202021", [0, 1, 3]),
        ("2001-03|2004-06|2010-12", [0, 1, 3]),
        ("2010-2012|2013-2015|2016 to 2018", [0, 1, 2]),
        ("2018Q3|Q4 2018|2019-Q1|3rd quarter 2019", [0, 1, 2, 4]),
        ("2018/19 Q4|2019/20 Q1|2019/20 Q2", [0, 1, 2]),
        ("20183|20184|20191", [0, 1, 2]),
        ("2018.5|2018.75|2019|2019.25", [0, 1, 2, 3]),
        ("2018H1|2018H2|2019H1", [0, 1, 2]),
        ("2010-11|2010-12|2011-01|2011-03", [0, 1, 2, 4]),
        ("Nov 2018|December 2018|Jan., 2019|Feb-19|2019 MAR|2019M04|05/2019", range(7)),
        ("201811|201812|201901", [0, 1, 2]),
        ("2020-W52|2020-W53|2021-W01|2021W03", [0, 1, 2, 4]),
        ("2014-W52|2014-W53|2015-W01", [0, 1, 2]),
        ("2015-W51|2015-W52|2016-W01", [0, 1, 2]),
        ("2018-01-31|2018-02-28|2018-03-31|2018-05-31", [0, 1, 2, 4]),
        ("2018-02-22|2018-03-01|2018-03-08|2018-03-22", [0, 1, 2, 4]),
        ("20151231|20161231|20171231", [0, 1, 2]),
        ("01/11/2018|01/12/2018|01/01/2019|01/03/2019", [0, 1, 2, 4]),
        ("11/1/2018|12/1/2018|1/1/2019", [0, 1, 2]),
        ("30.12.18|31.12.18|02.01.19", [0, 1, 3]),
        ("31 Dec 2018|01jan2019|January 2, 2019", [0, 1, 2]),
        ("2018-1|2018-2|2019-1", [0, 1, 2]),
        ("43101|43132|43160|43221", [0, 1, 2, 4]),
        ("2018", [0]),
    ],
)
def test_periods_are_read_as_people_write_them_in_any_order(labels, times):
    labels = labels.split("|")
    rows = np.random.default_rng(0).permutation(labels * 2)
    periods = read(rows)
    assert list(periods.names) == labels
    assert list(periods.names[periods.of_row]) == list(rows)
    np.testing.assert_allclose(periods.times, times)


@settings(max_examples=40, derandomize=True)
@given(
    st.sampled_from(["Y", "Q", "M", "W", "D"]),
    st.dates(pd.Timestamp("1950").date(), pd.Timestamp("2030").date()),
    st.sets(st.integers(9, 40), max_size=3),
    st.sampled_from([None, "start", "end"]),
)
def test_pandas_periods_and_their_dates_are_as_far_apart_as_pandas_counts(unit, start, later, edge):
    steps = [*range(6), *sorted(later)]
    column = pd.PeriodIndex([pd.Period(start, unit) + step for step in steps])
    np.testing.assert_allclose(read(column.to_timestamp(how=edge).normalize() if edge else column).times, steps)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("2018|2019|Total", "'Total', which is not like '2018'"),
        ("2018Q1|2018Q2|2018", "'2018', which is not like '2018Q1'"),
        ("before|after", "not a period"),
        ("2018||2019", "empty in 1 row"),
        ("2017|2018|2019|2017-2019", "one within the other"),
        ("03/04/2018|05/02/2018|11/06/2018", "day or the month first"),
        ("2018-02-28|2018-02-30", "'2018-02-30'"),
    ],
)
def test_what_cannot_be_put_in_order_is_refused(labels, message):
    with pytest.raises(InputError, match=message):
        read(labels.split("|"))


def test_two_spellings_are_one_period_and_moving_windows_are_pointed_out():
    assert read(["2018Q3", "Q3 2018", "2018 q4"]).of_row.tolist() == [0, 0, 1]
    notes = []
    read(["2018/19", "2019/20"], notes)
    assert not notes
    read(["2014-2018", "2015-2019"], notes)
    assert "overlap" in notes[0]
