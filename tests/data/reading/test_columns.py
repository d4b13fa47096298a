import shlex

import numpy as np
import pandas as pd
import pytest

from distcar.data.assembly.study import study_from_frame
from distcar.errors import InputError
from distcar.jobs.settings import split_list

NAN = np.nan


@pytest.fixture
def column(load):
    """A study with these cells in the column `v`, and `beside` in every row of another."""

    def column(cells, beside="7", separator=",", **settings):
        rows = [separator.join([f"A{row}", f'"{cell}"', f'"{beside}"']) for row, cell in enumerate(cells)]
        return load("\n".join([separator.join(["id", "v", "other"]), *rows]), id="id", **settings)

    return column


@pytest.mark.parametrize(
    ("cells", "context", "numbers"),
    [
        (["139,282", "98,000"], {"beside": "0.5"}, [139282, 98000]),
        (["139,282", "1,098,000"], {}, [139282, 1098000]),
        (["139,280", "950"], {}, [139280, 950]),
        (["£139,282", "-£1,000"], {}, [139282, -1000]),
        (["12%", "0", "7.5 %"], {}, [12, 0, 7.5]),
        (["1.234,5", "2"], {}, [1234.5, 2]),
        (["1 234,5 €", "2\u202f000 €"], {}, [1234.5, 2000]),
        (["1'234.5", "12,34,567"], {}, [1234.5, 1234567]),
        (["1,234", "0,125"], {}, [1.234, 0.125]),
        (["1,234", "5,678"], {"beside": "0,5", "separator": ";"}, [1.234, 5.678]),
        (["1.234", "5.678"], {"beside": "0,5", "separator": ";"}, [1234, 5678]),
        (["1.234", "5.678"], {}, [1.234, 5.678]),
        (["1,234", "5,678"], {"decimal": "point"}, [1234, 5678]),
        (["1,234", "5,678"], {"decimal": "comma"}, [1.234, 5.678]),
        (["\u22121.5", "2-", "+1E3", "\uff11\uff12"], {}, [-1.5, -2, 1000, 12]),
        (["12*", "13 [e]"], {}, [12, 13]),
        (["1", "inf", "#DIV/0!", "NaN"], {}, [1, NAN, NAN, NAN]),
        (["1", "-999", "-999.0", "n.p."], {"missing": ["-999", "n.p."]}, [1, NAN, NAN, NAN]),
        (["TRUE", "false", "NA"], {}, [1, 0, NAN]),
    ],
)
def test_numbers_as_people_write_them(column, cells, context, numbers):
    study = column(cells, **context)
    assert study.table["v"].dtype == float
    np.testing.assert_array_equal(study.numbers("v", "target"), numbers)


@pytest.mark.parametrize(
    ("cells", "context", "message"),
    [
        (["1,234", "5,678"], {}, "'v' in areas.csv has values such as '1,234'.*--decimal"),
        (["1.234", "5.678"], {"separator": ";"}, "'v' .* '1.234'.*--decimal"),
        (["1.230", "950"], {"separator": "\t"}, "'v' .* '1.230'.*--decimal"),
        (["0.5", "2"], {"decimal": "comma"}, "do not fit --decimal"),
        (["1.5", "2.5", "3,5"], {}, "but also '3,5'"),
        (["10", "11", "12O"], {}, "but also '12O'.*--missing.*--categorical"),
        (["12%", "13%", "0.14"], {}, "but also '0.14'"),
        (["(1.5)", "(2.5)", "3"], {}, r"but also '\(1.5\)'"),
        (["low", "high"], {}, "should hold numbers, but has text: 'high', 'low'"),
    ],
)
def test_a_doubtful_column_is_refused_when_it_is_used(column, cells, context, message):
    study = column(cells, **context)
    assert study.numbers("other", "feature")[0] == 7
    with pytest.raises(InputError, match=message):
        study.numbers("v", "target")


def test_marks_are_counted_and_suppression_is_told_from_absence(column):
    study = column(["12", "*", "..", "<5", "[c]", "Suppressed", "NA", "", "<=5", "*"])
    np.testing.assert_array_equal(study.numbers("v", "outcome"), [12, *[NAN] * 9])
    marked, below, _ = study.withheld("V")
    assert np.flatnonzero(marked).tolist() == [1, 3, 4, 5, 8, 9]
    np.testing.assert_array_equal(np.ceil(below) - 1, [NAN, NAN, NAN, 4, NAN, NAN, NAN, NAN, 5, NAN])
    assert "v (2 '*', 1 '..', 1 '<5'" in study.notes[0]
    assert not study.withheld("other").marked.any()


def test_every_repair_of_a_number_is_noted(column):
    notes = " ".join(column(["£1,000*", "£2"]).notes)
    assert "thousands separators: v" in notes
    assert "£12 is 12: v" in notes
    assert "footnote flags" in notes


def test_codes_and_categories_stay_text(column):
    assert column(["01001", "12086"]).table["v"].tolist() == ["01001", "12086"]
    assert column(["01", "12"]).numbers("v", "outcome").tolist() == [1, 12]
    assert column(["10", "2", "2"], categorical="V").table["v"].cat.categories.tolist() == ["2", "10"]
    assert column(["1", "2", "3+"], categorical="v").problems == {}
    assert column(["None", "X", "C", "NA"]).table["v"].cat.categories.tolist() == ["C", "None", "X"]
    assert "only in case: v (Urban, urban)" in column(["Urban", *["urban"] * 5]).notes[0]


def test_a_data_frame_gets_the_same_types_and_is_not_changed():
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None], dtype="Int64"),
            "text": ["<5", 7],
            "flag": [True, False],
            "size": pd.Categorical(["small", "large"], ["small", "large"]),
            3: [np.inf, 0.5],
        },
        index=pd.Index([6037.0, 1001.0], name="fips"),
    )
    before = frame.copy()
    study = study_from_frame(frame, id="fips")
    assert study.ids.tolist() == ["6037", "1001"]
    np.testing.assert_array_equal(study.table[["count", "text", "flag", "3"]], [[1, NAN, 1, NAN], [NAN, 7, 0, 0.5]])
    assert study.table["size"].cat.categories.tolist() == ["small", "large"]
    assert study.withheld("text").below[0] == 5
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("cell", "above", "below"),
    [
        ("250,000+", 250_000, NAN),
        (">250000", 250_000, NAN),
        ("$250,000 or more", 250_000, NAN),
        ("\u2265 250.000", 250_000, NAN),
        ("2,500-", NAN, 2500),
        ("<2,500", NAN, 2500),
        ("2500 or fewer", NAN, 2500),
        ("less than 2.5", NAN, 2.5),
    ],
)
def test_top_and_bottom_codes_are_bounds(column, cell, above, below):
    study = column([cell, "14398", "61250", "188200"])
    assert np.isnan(study.numbers("v", "target")[0])
    np.testing.assert_allclose([study.withheld("v").above[0], study.withheld("v").below[0]], [above, below])
    assert study.features(["v"])["v"][0] == pytest.approx(np.fmax(above, below))


def test_an_accountants_minus_is_still_a_minus(column):
    for cells in (["500-", "20", "300", "900"], ["1-", "2-", "3-", "40", "50"], ["5-", "-7", "40", "50"]):
        study = column(cells)
        assert study.numbers("v", "target")[0] == -float(cells[0][:-1])
        assert "Read as negative" in study.notes[0]
    assert column(["under 65", "65+"]).table["v"].tolist() == ["under 65", "65+"]


def test_flags_after_numbers_are_dropped_but_units_and_multipliers_are_not(column):
    study = column(["15.1 e", "7.7E", "20.6 bp", "539(1)", "33 (12)", "4\u00b9", ": c", ": u", "F", "#"])
    np.testing.assert_array_equal(study.numbers("v", "target"), [15.1, 7.7, 20.6, 539, 33, 4, *[NAN] * 4])
    assert np.flatnonzero(study.withheld("v").marked).tolist() == [6, 9]
    for cell in ("5k", "1.2M", "3 km", "2B"):
        assert f"also '{cell}'" in column(["1", "2", "3", cell]).problems["v"]
    assert column(["M", "F", "F"]).table["v"].tolist() == ["M", "F", "F"]


def test_a_dash_among_counts_that_are_never_zero_may_be_zero(column):
    assert "Give --zero=- if a dash means zero" in column(["-", "1", "4"]).notes[0]
    assert column(["-", "1", "4"], zero="-").numbers("v", "outcome").tolist() == [0, 1, 4]
    assert column(["-", "-"], zero="-").numbers("v", "outcome").tolist() == [0, 0]
    for cells, flags in ((["-", "0", "4"], {}), (["-", "14398"], {}), (["-", "1", "4"], {"missing": "-"})):
        assert "--zero" not in " ".join(column(cells, **flags).notes)


@pytest.mark.parametrize("stray", ["n.p.", "no sales", "12,5x", "$tbc", "it's low"])
def test_the_advice_to_list_a_mark_works_as_typed(column, stray):
    cells = ["250", "251", "252", stray]
    advice = column(cells).problems["v"].partition("or give ")[2].partition(" to skip")[0]
    (word,) = shlex.split(advice)
    study = column(cells, missing=split_list(word.removeprefix("--missing=")))
    np.testing.assert_array_equal(study.numbers("v", "target"), [250, 251, 252, NAN])


def test_a_listed_mark_with_thousands_is_one_mark(column):
    study = column(["250", "7", "250,000+"], missing=split_list("250,000+"))
    np.testing.assert_array_equal(study.numbers("v", "target"), [250, 7, NAN])
    study = column(["-5,5", "5", "7,5"], separator=";", missing=split_list("-5,5"))
    np.testing.assert_array_equal(study.numbers("v", "target"), [NAN, 5, 7.5])
