"""--merge, --where, --unmatched and --absent."""

import re
import shlex

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from distcar.data.assembly.study import load_study
from distcar.data.names import rejoined
from distcar.data.reading.files import LimitError, ReadingLimits
from distcar.data.reading.ids import match_ids
from distcar.errors import InputError
from distcar.notes import Caution
from distcar.spec import parse_spec

DEATHS = "fips,deaths\n01003,12\n01001,30\n02005,15\n"
PEOPLE = "GEOID,state,people\n01001,AL,900\n01003,AL,400\n01005,AL,100\n02005,AK,500\n02007,AK,50\n"
GAL = "01001 01003\n01003 01005\n01005 02005\n02005 02007\n"
COUNTS = {"kind": "estimate", "id": "fips", "outcome": "deaths", "population": "people"}


@pytest.fixture
def counts(write):
    def counts(table=DEATHS, merge=(PEOPLE,), graph=GAL, limits=None, **more):
        files = {"table": write(table), "merge": [write(text, "people.csv") for text in merge]}
        return load_study(parse_spec(COUNTS | files | {"graph": graph and write(graph, "g.txt")} | more), limits)

    return counts


def column(study, name):
    return dict(zip(study.ids, study.table[name].astype(object).where(study.table[name].notna(), None), strict=True))


def warnings(study):
    return " ".join(note for note in study.notes if isinstance(note, Caution))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.booleans(), st.booleans())
def test_merging_is_a_left_join(load, write, seed, is_panel, has_periods):
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([[f"Z{n}x" for n in range(9)], [2017, 2018, 2019]], names=["id", "year"])
    table, other = (
        cells.to_frame(index=False).assign(**{name: rng.random(27).round(4)}).sample(22, random_state=rng)
        for name in "ab"
    )
    table = table if is_panel else table.drop_duplicates("id").drop(columns="year")
    other = other if is_panel and has_periods else other.drop_duplicates("id").drop(columns="year")
    study = load(
        table.to_csv(index=False),
        id="id",
        period="year" if is_panel else None,
        merge=write(other.to_csv(index=False, sep=";", decimal=",")),
    )
    expected = table.merge(other, how="left")
    assert list(study.ids) == list(expected["id"])
    np.testing.assert_array_equal(study.table[["a", "b"]], expected[["a", "b"]])
    assert f"{expected.b.count()} of {len(table)} rows matched" in " ".join(study.notes)
    assert ("has no row for" in warnings(study)) == expected.b.isna().any()


@pytest.mark.parametrize(
    "spelled",
    [
        "1001",
        "0500000US01001",
        "05000US01001",
        "G0100010",
        "geoId/01001",
        "01-001",
        "01001 Autauga",
        "Autauga (01001)",
        "http://example.org/id/county/01001",
    ],
)
def test_an_id_matches_across_spellings(spelled):
    assert match_ids([spelled], ["01003", "01001", "10010"]).positions.tolist() == [1]
    assert match_ids(["01001", "01003"], [spelled]).positions.tolist() == [0, -1]


def test_spellings_that_leave_a_doubt_do_not_match():
    assert match_ids(["PC_POP,AT11", "THS,AT11", "THS,AT12"], ["AT11", "AT12"]).positions.tolist() == [-1, -1, 1]
    assert match_ids(["110001", "110002"], ["1100023", "1100015"]).positions.tolist() == [1, 0]
    assert match_ids(["110001", "110002"], ["1100021", "1100011"]).positions.tolist() == [-1, -1]


def test_an_id_may_be_made_of_two_columns_on_either_side(counts):
    parts = "state,county,{}\n1,3,12\n1,1,30\n2,5,15\n"
    study = counts(parts.format("deaths"), id="state,county", merge=[PEOPLE.replace("state", "name")])
    assert column(study, "people") == {"01003": 400, "01001": 900, "02005": 500}
    assert list(study.table) == ["deaths", "state,county", "name", "people"]
    assert list(counts(merge=[parts.format("people")], region="state").table) == ["fips", "deaths", "state", "people"]
    assert column(counts(merge=[parts.format("people")]), "people") == {"01003": 12, "01001": 30, "02005": 15}


def test_two_columns_that_could_be_the_id_need_a_choice(counts):
    other = "home,work,people\n01001,01003,1\n01003,02005,2\n02005,01001,3\n"
    with pytest.raises(InputError, match="--merge-id: home, work"):
        counts(merge=[other])
    assert column(counts(merge=[other], merge_id="work"), "people") == {"01003": 1, "02005": 2, "01001": 3}


def test_rows_are_never_multiplied_and_the_advice_works(counts):
    other = "fips,age group,people\n" + "".join(
        f'{id},"{age}",{n}\n' for id in ("01001", "01003", "02005") for age, n in (("15, or over", 5), ("young", 7))
    )
    for files in ({"merge": [other]}, {"merge": [], "table": other.replace("people", "deaths")}):
        with pytest.raises(InputError, match="They differ in 'age group'") as refusal:
            counts(**files)
        where = shlex.split(re.search(r'--where (".*?")', str(refusal.value))[1])
        assert set(counts(**files, where=where).table.iloc[:, -1]) == {5}
    assert len(counts(merge=[PEOPLE + "01001,AL,900\n"]).ids) == 3


def test_a_name_in_two_files_is_one_column_only_if_they_agree(counts):
    table = "fips,deaths,people\n01003,12,400\n01001,30,{}\n"
    study = counts(table.format("900.0"), absent="zero")
    assert column(study, "people")["02007"] == 50
    study = counts(table.format(901))
    with pytest.raises(InputError, match=r"areas\.people or people\.people"):
        study.numbers("people", "population")
    assert study.numbers("people.people", "population").tolist() == [400, 900]


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        (["state=al"], "01003 01001"),
        (["state!=AL"], "02005"),
        (["deaths=12.0", "deaths=15"], "01003 02005"),
        (["deaths=12,15", "people.state=AK"], "02005"),
    ],
)
def test_rows_are_chosen_in_whichever_file_has_the_column(counts, where, ids):
    assert list(counts(where=where).ids) == ids.split()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"where": "state=Texas"}, "'state' in people.csv is never 'Texas'"),
        ({"where": "stat=AL"}, "Did you mean 'state'"),
        ({"where": "year>=2015"}, "COL=VALUE"),
        ({"merge": ["fips,people\n9,1\n8,2\n"]}, "None of the ids"),
        ({"table": DEATHS + "09009,4\n"}, "give --unmatched drop"),
        ({"absent": "zero", "graph": None}, "needs a list of all the areas"),
        ({"absent": "zero", "outcome": "people", "population": "deaths"}, "comes from another file"),
        ({"absent": "zero", "where": "deaths=12"}, "no file says whether they have deaths=12"),
        ({"id": None}, "--merge needs --id"),
    ],
)
def test_what_cannot_be_joined_is_refused(counts, flags, message):
    with pytest.raises(InputError, match=message):
        counts(**flags)


def test_unmatched_rows_are_dropped_on_request_with_a_warning(counts):
    study = counts(DEATHS + "09009,4\n", unmatched="drop")
    assert list(study.ids) == ["01003", "01001", "02005"]
    assert "Left out 1 row of areas.csv that g.txt has no area for (09009)" in warnings(study)


@pytest.mark.parametrize(("absent", "value", "marked"), [("missing", None, 0), ("suppressed", None, 1), ("zero", 0, 0)])
def test_absent_areas_become_rows_with_the_merged_columns(counts, absent, value, marked):
    study = counts(absent=absent, region="state")
    assert column(study, "deaths") == {"01003": 12, "01001": 30, "02005": 15, "01005": value, "02007": value}
    assert study.table["people"].tolist() == [400, 900, 500, 100, 50]
    assert study.withheld("deaths").marked.tolist() == [0, 0, 0, marked, marked]
    assert not warnings(study)
    assert list(counts(absent=absent, where="state=AL").ids) == ["01003", "01001", "01005"]


def test_a_panel_gains_its_absent_cells_and_a_year_may_be_chosen(counts):
    table = "fips,year,state,deaths\n01001,2018,AL,11\n1001,2019,AL,12\n01003,2019,AL,13\n"
    people = "fips,yr,people\n" + "".join(f"0100{n},{year},{n}{year}\n" for n in (1, 3) for year in (2017, 2018, 2019))
    study = counts(table, [people], "01001 01003\n", period="year", absent="zero", region="state")
    assert study.table.to_numpy().tolist() == [
        ["01001", 2018, "AL", 11, 12018],
        ["01001", 2019, "AL", 12, 12019],
        ["01003", 2019, "AL", 13, 32019],
        ["01003", 2018, "AL", 0, 32018],
    ]
    study = counts(
        table.replace("\n1001", "\n01001"), [people], "01001 01003\n", where=["year=2018", "yr=2018"], absent="zero"
    )
    assert column(study, "deaths") == {"01001": 11, "01003": 0}


def test_a_graph_that_absent_areas_break_is_warned_of(counts):
    assert "breaks the graph of g.txt into 2 pieces" in warnings(counts())
    assert "breaks" not in warnings(counts(DEATHS.replace("02005", "01005")))


def test_counts_omitted_for_being_small_are_warned_of_but_one_state_is_not(counts, tmp_path):
    rng, (x, y) = np.random.default_rng(0), np.indices((14, 14)).reshape(2, -1) * 1000
    people = rng.integers(3000, 30000, len(x))
    areas = pd.DataFrame(
        {"fips": [f"A{n}x" for n in range(len(x))], "deaths": rng.poisson(people / 1000), "people": people}
    )
    shapes = geopandas.GeoDataFrame(areas[["fips"]], geometry=shapely.box(x, y, x + 1000, y + 1000), crs=27700)
    shapes.to_file(path := str(tmp_path / "map.gpkg"))
    omitted, state = (
        counts(areas[rows].to_csv(index=False), [], None, geometry=path) for rows in (areas.deaths >= 10, x < 5000)
    )
    assert "--absent suppressed --censored-below 10" in warnings(omitted)
    assert not warnings(state)


def test_the_limits_hold_for_what_joining_makes(counts):
    with pytest.raises(LimitError, match="4 rows"):
        counts(merge=[], absent="missing", limits=ReadingLimits(rows=4))
    with pytest.raises(LimitError, match="4 columns"):
        counts(limits=ReadingLimits(columns=4))


def test_a_name_that_was_split_at_its_commas_is_made_whole(counts):
    study = counts(
        'fips,"Deaths, all per 100,000"\n01001,12\n01003,5\n', outcome=["Deaths", "all per 100", "000"], absent="zero"
    )
    assert study.table.iloc[:, 1].tolist() == [12, 5, 0, 0, 0]
    assert rejoined(["a", "b", "c", "d"], ["a", "b", "a,b", "c, d"]) == ["a", "b", "c, d"]


def test_a_merged_workbook_takes_the_sheet_that_the_table_has_no_use_for(load, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "people.xlsx") as book:
        for sheet, people in (("2019", 1), ("2020", 2)):
            pd.DataFrame({"fips": [1001, 1003], "people": people}).to_excel(book, sheet_name=sheet, index=False)
    with pytest.raises(InputError, match=r"Choose one with --sheet\.$"):
        load(DEATHS, id="fips", merge=str(path))
    study = load(DEATHS, id="fips", merge=str(path), sheet="2020")
    assert column(study, "people") == {"01003": 2, "01001": 2, "02005": None}
    assert "no effect" not in " ".join(study.notes)
