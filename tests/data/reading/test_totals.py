import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcar.data.assembly.study import study_from_frame
from distcar.notes import Caution


def counties(seed=0, states=3, each=12):
    rng = np.random.default_rng(seed)
    codes = [f"{state + 1:02}{2 * county + 1:03}" for state in range(states) for county in range(each)]
    people = rng.lognormal(10, 1, len(codes)).round().astype(int)
    names = [f"Shire {code[::-1]}" for code in codes]
    frame = pd.DataFrame({"fips": codes, "name": names, "state": [f"S{code[:2]}" for code in codes], "people": people})
    return frame.assign(deaths=rng.binomial(people, 0.01), smoking=rng.uniform(10, 30, len(codes)).round(1))


def total(frame, fips, name):
    sums = frame[["people", "deaths"]].sum().to_dict()
    row = {"fips": fips, "name": name, "state": frame["state"].iloc[0], **sums, "smoking": frame["smoking"].median()}
    return pd.DataFrame([row])


def with_states(frame, after=False):
    parts = [[total(rows, f"{state[1:]}000", f"Land {state}"), rows] for state, rows in frame.groupby("state")]
    return pd.concat([part for pair in parts for part in pair[:: -1 if after else 1]])


AREAS = counties()
NATION = total(AREAS, "00000", "Ruritania").assign(state="R")
BOTH = pd.concat([NATION, with_states(AREAS)])
NAMED = ["name", "people", "deaths"]
WITH_TOTALS = {
    "codes": (BOTH, "fips"),
    "codes that lost their zeros": (BOTH.astype({"fips": int}), "fips"),
    "Census codes": (
        BOTH.assign(fips="0500000US" + BOTH["fips"].str.removesuffix("000").str.removeprefix("00")),
        "fips",
    ),
    "a sum of all": (pd.concat([AREAS[:7], NATION, AREAS[7:]])[["name", "people"]], "name"),
    "sums before their parts": (BOTH[NAMED], "name"),
    "sums after their parts": (with_states(AREAS, after=True)[["name", "people"]], None),
    "sums in any order": (BOTH.sample(frac=1, random_state=0)[[*NAMED, "state"]], "name"),
    "regions in any order": (with_states(AREAS).sample(frac=1, random_state=0)[NAMED], "name"),
    "regions and the nation in any order": (BOTH.sample(frac=1, random_state=0)[NAMED], "name"),
    "an average": (pd.concat([AREAS, NATION.assign(name="State average")])[["name", "smoking"]], "name"),
    "a name": (pd.concat([AREAS[:5], NATION.assign(name="Insgesamt"), AREAS[5:]])[["name", "smoking"]], "name"),
    "a name and no id": (pd.concat([AREAS[:5], NATION.assign(fips="", state="Total"), AREAS[5:]]), "fips"),
    "a country beyond the sum": (pd.concat([NATION.assign(name="Canada", people=10**8 + 7), AREAS])[NAMED[:2]], "name"),
}


@pytest.mark.parametrize("way", WITH_TOTALS)
def test_totals_are_skipped_with_a_warning(load, way):
    frame, id_column = WITH_TOTALS[way]
    study = load(frame.to_csv(index=False), id=id_column)
    assert sorted(study.table["name"]) == sorted(AREAS["name"])
    assert isinstance(study.notes[0], Caution)
    assert f"Skipped {len(frame) - len(AREAS)} row" in study.notes[0]


def test_codes_show_a_total_when_some_of_its_areas_are_absent(load):
    study = load(BOTH[~BOTH["fips"].str.endswith("7")].to_csv(index=False), id="fips")
    assert not any(code.endswith("000") for code in study.ids)


def test_the_advice_keeps_them(load):
    assert "Give --keep=00000,01000,02000,03000 if" in load(BOTH.to_csv(index=False), id="fips").notes[0]
    assert load(BOTH.to_csv(index=False), id="fips", keep=["02000"]).ids.tolist().count("02000") == 1
    assert len(load(BOTH.to_csv(index=False), id="fips", keep=["totals"]).ids) == len(BOTH)


def test_where_only_the_codes_suggest_totals_the_rows_stay_and_the_advice_removes_them(load):
    rates = with_states(AREAS)[["fips", "smoking"]].to_csv(index=False)
    study = load(rates, id="fips")
    assert len(study.ids) == len(AREAS) + 3
    assert 'Give --where "fips!=01000,02000,03000" if so' in study.notes[0]
    assert len(load(rates, id="fips", where=["fips!=01000,02000,03000"]).ids) == len(AREAS)


def test_one_sum_of_a_few_small_areas_is_only_warned_of(load):
    frame = pd.concat([AREAS[:12], total(AREAS[12:24], "", "Midlands"), AREAS[12:]])[NAMED]
    assert "(Midlands) may be for a nation or region" in load(frame.to_csv(index=False), id="name").notes[0]


def test_a_total_of_partly_suppressed_counts_is_warned_of(load):
    hidden = AREAS.assign(deaths=AREAS["deaths"].mask(AREAS["deaths"] < 100))
    frame = pd.concat([hidden, NATION])[["name", "deaths"]]
    assert "(Ruritania) may be for a nation or region" in load(frame.to_csv(index=False), id="name").notes[0]


def test_a_panel_has_its_totals_in_each_period(load):
    years = [
        pd.concat([total(rows := counties(year), "", "Ruritania"), rows]).assign(year=year) for year in (2018, 2019)
    ]
    whole = years[0].assign(year="Total")
    study = load(pd.concat([*years, whole])[[*NAMED, "year"]].to_csv(index=False), id="name", period="year")
    assert (len(study.geography), len(study.ids)) == (len(AREAS), 2 * len(AREAS))


def test_the_rows_of_a_data_frame_stay():
    study = study_from_frame(BOTH, id="fips")
    assert len(study.ids) == len(BOTH)
    assert "4 rows of the table (00000, 01000, 02000, 03000) may be for a nation or region" in study.notes[0]


def test_a_column_of_notes_marks_totals(load):
    assert len(load("Notes,area,n\n,a,1\nTotal,,1\n,b,2\n,c,2\nTotal,,4\nTotal,,5\n").ids) == 3


def dominated(frame, row=4):
    """One county has three quarters of the people, as Clark County has of Nevada's."""
    frame = frame.copy()
    frame.loc[row, ["people", "deaths"]] = 3 * frame[["people", "deaths"]].sum()
    return frame


NEAR_MISSES = {
    "a real largest county": dominated(AREAS),
    "a round code": AREAS.replace({"fips": {"02005": "02100"}}),
    "serial numbers": dominated(counties(states=10), 99).assign(fips=range(1, 121)),
    "serial names": AREAS.assign(fips=[f"A{number}" for number in range(1, 37)]),
    "a category named Total": AREAS.assign(ban=["Total", "Partial", "None"] * 12),
    "a county named after a country": AREAS.replace({"name": {AREAS["name"][9]: "Scotland"}}),
    "a large country among others": dominated(AREAS[:12]).replace({"name": {AREAS["name"][4]: "Brazil"}}),
    "two giants": AREAS.assign(people=AREAS["people"].mask(AREAS.index < 2, 1_234_567_891)),
}


@pytest.mark.parametrize("way", NEAR_MISSES)
def test_real_areas_that_resemble_totals_pass_in_silence(load, way):
    study = load(NEAR_MISSES[way].to_csv(index=False), id="fips")
    assert len(study.ids) == len(NEAR_MISSES[way])
    assert not any(isinstance(note, Caution) for note in study.notes)


@settings(max_examples=9)
@given(st.integers(0, 10_000), st.sampled_from([1, 30, 3000]))
def test_counts_that_add_up_by_chance_are_kept(load, seed, mean):
    frame = counties(seed, states=8, each=25)
    rng = np.random.default_rng(seed)
    frame = frame.assign(**{f"n{k}": rng.poisson(mean * frame["people"] / 30_000) for k in range(5)})
    assert len(load(frame.to_csv(index=False), id="fips").ids) == len(frame)


def test_the_corner_of_a_grid_is_not_a_nation(load):
    cells = "".join(f"z{row}{column},{(row + 3 * column + 3) % 7}.5\n" for row in range(5) for column in range(5))
    assert load("id,rate\n" + cells, id="id").notes == ()
