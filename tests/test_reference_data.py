"""Real files: agencies' downloads give the numbers that pandas does, and clean data draw no false warning."""

import io

import numpy as np
import pandas as pd
import pytest

from distcar.data.assembly.study import load_study
from distcar.data.screening import giveaways
from distcar.data.screening.checks import screen, unused_columns
from distcar.notes import Caution
from distcar.spec import StudySpec

# The files above 400 kB, which take 15 s in all.
LARGE = {
    "ACS_B19013.csv",
    "SVI2018_US_COUNTY.csv",
    "chr_analytic_data2011.csv",
    "ibge_estimativa_dou_2020.xls",
    "insee_estim_pop.xls",
    "places_CHD2021.csv",
    "saipe_est20all.xls",
    "california_housing/housing.csv",
    "scotland_data_zones/health_2022.csv.gz",
    "scotland_data_zones/pollution_grid.csv",
    "scotland_data_zones/prices_2018.csv.gz",
    "scotland_data_zones/prices_by_year.csv",
    "spain_municipalities/lung_panel.csv.gz",
    "spain_municipalities/municipalities.csv",
    "us_cardiovascular/counties.csv",
    "us_cardiovascular/panel.csv",
    "us_counties/counties.csv",
    "us_tracts/tracts_2020.csv.gz",
}


def slow_if_large(names):
    return [pytest.param(name, marks=[pytest.mark.slow] if name.split()[0] in LARGE else []) for name in names]


def text(path, **options):
    return pd.read_csv(path, **{"dtype": str, "keep_default_na": False, **options})


def sheet(path, name, **options):
    return pd.read_excel(path, name, engine="calamine", dtype=str, keep_default_na=False, **options)


def between(path, first, last, encoding="utf-8"):
    lines = path.read_text(encoding).splitlines()
    start = next(number for number, line in enumerate(lines) if line.startswith(first))
    end = next(number for number, line in enumerate(lines) if number > start and line.startswith(last))
    return io.StringIO("\n".join(lines[start:end]))


def ibge_counts(column):
    return column.str.replace(r"\s*\(\d+\)|\.", "", regex=True)


def ibge_states(path):
    frame = sheet(path, 0, header=1).iloc[:33, [0, 2]]
    frame = frame[~frame.iloc[:, 0].str.match("Brasil|Região")]
    return frame.assign(**{frame.columns[1]: ibge_counts(frame.iloc[:, 1])})


def insee(path):
    frame = sheet(path, "2023", header=[3, 4])
    frame.columns = ["Départements", "column 2", *(" ".join(pair) for pair in frame.columns[2:])]
    return frame[frame["Départements"].str.fullmatch(r"\d[\dAB]\d?")]


def cancer_profiles(path):
    frame = text(between(path, "County,FIPS", "Notes:")).dropna()
    return frame[(frame["FIPS"] != "") & ~frame["FIPS"].str.endswith("000")]


# The flags that the file needs, and the same table by pandas. What is left as text there is missing.
AGENCY_FILES = {
    "ACS_B19013.csv": ({"id": "GEO_ID"}, lambda path: text(path).iloc[:, :6]),
    "ACS_S1901_states.csv": ({"id": "GEO_ID"}, lambda path: text(path, skiprows=[1]).iloc[:, :-1]),
    "SVI2018_US_COUNTY.csv": ({"id": "FIPS"}, lambda path: text(path).replace("-999", "")),
    "annual_aqi_by_county_2019.csv": ({"id": "State,County"}, text),
    "chr_analytic_data2011.csv": ({"id": "fipscode"}, lambda path: text(path, header=1).query("countycode != '000'")),
    "destatis_12411-0015.csv": (
        {"id": "column 1"},
        lambda path: text(between(path, ";;31.12", "____", "cp1252"), sep=";"),
    ),
    "ibge_estimativa_dou_2020.xls 1": ({"sheet": "1"}, ibge_states),
    "ibge_estimativa_dou_2020.xls 2": (
        {"sheet": "2", "id": "COD. UF,COD. MUNIC"},
        lambda path: sheet(path, 1, header=1)[:5570].apply(ibge_counts),
    ),
    "insee_estim_pop.xls": ({"sheet": "2023", "id": "Départements"}, insee),
    "places_CHD2021.csv": (
        {"id": "LocationID", "where": "DataValueTypeID=CrdPrv"},
        lambda path: text(path).query("DataValueTypeID == 'CrdPrv' and StateAbbr != 'US'"),
    ),
    "saipe_est20all.xls": (
        {"id": "State FIPS Code,County FIPS Code"},
        lambda path: sheet(path, 0, header=3).query("`County FIPS Code` != '000'"),
    ),
    "scot_house-sales-prices.csv": ({"id": "RefArea", "where": "RefArea!=S92000003"}, lambda path: text(path)[1:]),
    "scp_iowa_incd.csv": ({"id": "FIPS"}, cancer_profiles),
    "tabnet_suicide_2018.csv": (
        {"id": "Município", "zero": "-"},
        lambda path: text(path, sep=";")[:-1].replace("-", "0"),
    ),
    "tgs00107.tsv": ({}, lambda path: text(path, sep="\t").replace(" [a-z]*$", "", regex=True)),
    "wonder_suicide15.txt": ({"id": "County Code"}, lambda path: text(between(path, '"Notes"', '"Total"'), sep="\t")),
}


@pytest.mark.parametrize("name", slow_if_large(AGENCY_FILES))
def test_an_agency_file_has_the_numbers_that_pandas_reads(reference_data, name):
    flags, by_pandas = AGENCY_FILES[name]
    path = reference_data / "agency_files" / name.split()[0]
    study, careful = load_study(StudySpec(table=str(path), **flags)), by_pandas(path)
    ours = study.table
    if "," in flags.get("id", ""):
        # An id of two columns takes their place.
        ours, careful = ours.drop(columns=flags["id"]), careful.drop(columns=flags["id"].split(","))
    assert ours.shape == careful.shape
    assert study.problems == {}
    compared = 0
    for position, heading in enumerate(ours):
        numbers = pd.to_numeric(careful.iloc[:, position], errors="coerce")
        if numbers.notna().any() and heading != "Départements":
            np.testing.assert_allclose(study.numbers(heading, "column"), numbers, rtol=1e-12, err_msg=heading)
            compared += 1
    assert compared


def test_every_agency_table_is_compared(reference_data):
    tables = {path.name for path in (reference_data / "agency_files").iterdir() if not path.name.startswith("count")}
    assert tables - {"README.md"} == {name.split()[0] for name in AGENCY_FILES}


def counts(exposure, size="expected", outcome="observed", **more):
    return {"outcome": outcome, "population" if size != "expected" else size: size, "exposure": exposure, **more}


XY, DEGREES = ["easting", "northing"], ["longitude", "latitude"]
CAUSES = ("premature", "injury", "motor_vehicle", "suicide", "firearm", "overdose", "homicide")
# How each is read, and how it is used. Every other column of numbers is a feature or a confounder.
CLEAN = {
    "california_housing/housing.csv": ({"coords": DEGREES}, {"target": "median_house_value", "log": True}),
    "england_pneumonia/pneumonia.csv": ({"id": "code", "period": "year", "coords": XY}, counts("pm25")),
    "glasgow/pollution_health.csv": ({"id": "IZ", "period": "year", "coords": XY}, counts("pm10")),
    "glasgow/price.csv": ({"id": "IZ", "coords": XY}, {"target": "price", "log": True}),
    "glasgow/respiratory.csv": ({"id": "IZ", "coords": XY}, counts("incomedep", confounders=[])),
    "glasgow_sales/sales.csv": ({"id": "IZ", "period": "year", "coords": XY}, {"outcome": "sales", "trials": "stock"}),
    "grapes/grapes.csv": ({"id": "id"}, {"outcome": "grapehect", "variance": "var", "exposure": "workdays"}),
    "king_county_diabetes/diabetes.csv": (
        {"id": "id", "coords": ["x", "y"]},
        {"outcome": "cases", "trials": "trials", "exposure": "edu_less_than_hs", "confounders": [], "increment": 0.1},
    ),
    "lip_cancer/lip_cancer.csv": ({"id": "id", "coords": DEGREES}, counts("aff")),
    "meuse/meuse.csv": ({"coords": ["x", "y"]}, {"target": "zinc", "features": ["elev", "dist", "om"], "log": True}),
    "milk/milk.csv": ({"id": "id"}, {"outcome": "direct", "se": "sd"}),
    "nyc_injuries/nyc_injuries.csv": ({"id": "geoid", "coords": DEGREES}, counts([], "population", "injuries")),
    "ohio_lung/ohio.csv": ({"id": "fips", "period": "year", "coords": DEGREES}, counts([], "population")),
    "scotland_data_zones/health_2022.csv.gz": (
        {"id": "dz", "coords": XY},
        {"outcome": "limited_a_lot", "expected": "expected_crude", "exposure": ["no2", "pm25", "pm10"]},
    ),
    "scotland_data_zones/pollution_grid.csv": ({"coords": XY}, {"target": "no2", "features": ["pop"]}),
    "scotland_data_zones/prices_2018.csv.gz": ({"id": "dz", "coords": XY}, {"target": "price", "log": True}),
    "scotland_data_zones/prices_by_year.csv": ({"id": "dz"}, {"target": "median_2018", "log": True}),
    "scotland_respiratory/respiratory.csv": ({"id": "iz", "coords": XY}, counts(["no2", "pm10"])),
    "slovenia/stomach.csv": ({"id": "id", "coords": ["x", "y"]}, counts("ses")),
    "spain_municipalities/municipalities.csv": ({"id": "id", "coords": XY}, counts([])),
    "spain_municipalities/lung_panel.csv.gz": ({"id": "id", "period": "year"}, counts([])),
    "us_cardiovascular/counties.csv": ({"id": "fips"}, {"target": "pctfam_pover_2010"}),
    "us_cardiovascular/panel.csv": ({"id": "fips", "period": "year"}, {"outcome": "cmr", "exposure": "pm25"}),
    "us_counties/counties.csv": (
        {"id": "fips", "coords": DEGREES},
        counts("pm25", [f"{cause}_person_years" for cause in CAUSES], [f"{cause}_deaths" for cause in CAUSES]),
    ),
    "us_tracts/tracts_2020.csv.gz": ({"id": "geoid", "coords": DEGREES}, {"target": "population"}),
}


def warnings_about(folder, name):
    flags, settings = CLEAN[name]
    study = load_study(StudySpec(table=str(folder / name), **flags))
    others = [column for column in study.table.select_dtypes(float) if column in unused_columns(study, settings)]
    settings = {"features": others, "confounders": others, "shape": "linear"} | settings
    return [note for note in study.notes if isinstance(note, Caution)] + screen(study, settings)


# These are so. Children are hurt in New York's parks, where few live; Scottish prices are withheld where sales are few.
TRUE = {
    "nyc_injuries/nyc_injuries.csv": "'injuries' is above the population 'population' in 9 areas",
    "scotland_data_zones/prices_2018.csv.gz": "In the areas to predict, 'sales' is nearly always outside its range",
    "scotland_data_zones/prices_by_year.csv": "In the areas to predict, 'sales_2018' is nearly always outside",
}


@pytest.mark.parametrize("name", slow_if_large(CLEAN))
def test_clean_data_draw_no_false_warning(reference_data, name, monkeypatch):
    # With every column thrown in, some do give others away. Too few rows turn that check off.
    monkeypatch.setattr(giveaways, "MOST_ROWS", 10)
    found = warnings_about(reference_data, name)
    assert [text.startswith(TRUE.get(name, "\0")) for text in found] == [True] * (name in TRUE), found
