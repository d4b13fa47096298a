import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pyproj import Transformer
from shapely import box

from distcar.cli.main import main


@pytest.fixture
def prepare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def prepare(command, status=0):
        result = CliRunner().invoke(main, ["prepare", *command.split()])
        assert result.exit_code == status, result.output
        return result.output

    return prepare


def test_expected_counts_join_a_table_of_areas(prepare, tmp_path):
    (tmp_path / "s.csv").write_text("fips,age,pop,cases\n1,0,100,1\n1,65,100,9\n2,0,300,3\n2,65,0,0\n")
    (tmp_path / "a.csv").write_text("fips,rare,note\n02,<5,=x\n01,12,y\n")
    command = "expected s.csv --id fips --strata age --population pop --outcome cases --join a.csv --out b.csv"
    assert "02 as 2" in prepare(command)
    lines = (tmp_path / "b.csv").read_text().splitlines()
    assert lines == ["fips,rare,note,pop,cases,cases_expected", "02,<5,'=x,300,3,3", "01,12,y,200,10,10"]
    assert "--overwrite" in prepare(command, status=2)
    (tmp_path / "r.csv").write_text("age,cases\n0,20\n65,100\n")
    assert "--per" in prepare(f"{command} --overwrite --rates r.csv", status=2)
    prepare(f"{command} --overwrite --rates r.csv --per 1000")
    assert pd.read_csv("b.csv")["cases_expected"].tolist() == [6, 12]


def test_a_grid_is_averaged_inside_areas_or_else_taken_from_the_nearest_cell(prepare):
    shapes = [box(0, 0, 2000, 1000), box(2000, 0, 2200, 1000), box(3000, 0, 4000, 1000), box(9000, 0, 9900, 1000)]
    gpd.GeoDataFrame({"zone": list("ABCD")}, geometry=gpd.GeoSeries(shapes, crs=27700).translate(3e5, 6e5)).to_file(
        "z.gpkg"
    )
    cells = pd.DataFrame(
        {"x": 3e5 + np.array([500, 1500, 2600, 3500]), "y": 600_500, "no2": [1, 3, 8, None], "pop": [3, 1, 1, 1]}
    )
    cells["lon"], cells["lat"] = Transformer.from_crs(27700, 4326, always_xy=True).transform(cells.x, cells.y)
    cells.to_csv("g.csv", index=False)
    command = "grid g.csv --values no2 --geometry z.gpkg --id zone --out b.csv --overwrite"
    assert "stands for 3 areas" in prepare(f"{command} --coords x,y")
    assert pd.read_csv("b.csv").to_numpy().tolist() == [["A", 2, 2], ["B", 8, 0], ["C", 8, 1], ["D", 8, 0]]
    assert "empty for 1 area (D)" in prepare(f"{command} --coords lon,lat --weight pop --within 2000")
    np.testing.assert_array_equal(pd.read_csv("b.csv")["no2"], [1.5, 8, 8, np.nan])
    assert "far from the areas" in prepare(f"{command} --coords lon,y", status=2)


def test_the_scottish_grid_gives_the_reference_concentrations(prepare, reference_data):
    folder = reference_data / "scotland_data_zones"
    prepare(
        f"grid {folder}/pollution_grid.csv --coords easting,northing --values pm25 --geometry {folder}/zones.gpkg "
        "--id dz --within 2000 --out b.csv"
    )
    found, reference = pd.read_csv("b.csv"), pd.read_csv(folder / "health_2022.csv.gz")
    assert found["grid_cells"].equals(reference["grid_cells"])
    # The reference rounds centroids to the metre, which can change the nearest cell of one on a cell's edge.
    clear = (reference[["easting", "northing"]] % 1000 != 0).all(axis=1)
    np.testing.assert_allclose(found["pm25"][clear], reference["pm25"][clear], atol=1e-3)


def test_components_and_pruning_keep_the_other_columns(prepare):
    a, b, noise = np.random.default_rng(0).normal(size=(3, 40))
    table = pd.DataFrame({"id": [f"{n:02}" for n in range(40)], "y": a, "a": a, "twin": 5 - a + 0.1 * noise, "b": b})
    table.to_csv("a.csv", index=False)
    assert "by pair_pc1, with 99." in prepare("pca a.csv --id id --pca pair=a+twin --out b.csv")
    reduced = pd.read_csv("b.csv", dtype={"id": str})
    pd.testing.assert_frame_equal(reduced.drop(columns="pair_pc1"), table[["id", "y", "b"]])
    assert np.corrcoef(reduced["pair_pc1"], a)[0, 1] > 0.99
    assert "'twin': its correlation with 'a' is -0.99" in prepare("prune a.csv --id id --exclude y --out c.csv.gz")
    assert list(pd.read_csv("c.csv.gz")) == ["id", "y", "a", "b"]
    assert "--decimal: Should be point or comma" in prepare("prune a.csv --decimal x --out d.csv", status=2)


def test_expected_counts_by_period_leave_the_trend_in_the_risks(prepare, tmp_path):
    rows = [
        f"{zone},{age},{month} 2020,100,{cases}"
        for zone in "BA"
        for age in "yo"
        for month, cases in (("Feb", 3), ("Jan", 1))
    ]
    (tmp_path / "s.csv").write_text("\n".join(["zone,age,month,pop,cases", *rows]))
    command = "expected s.csv --id zone --period month --strata age --population pop --outcome cases --overwrite"
    prepare(f"{command} --out a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[:3] == [
        "zone,month,pop,cases,cases_expected",
        "A,Jan 2020,200,2,4",
        "A,Feb 2020,200,6,4",
    ]
    (tmp_path / "pm.csv").write_text("zone,month,pm\nB,2020-02,>9\nA,2020-01,7\n")
    prepare(f"{command} --join pm.csv --out b.csv")
    assert (tmp_path / "b.csv").read_text().splitlines()[1:] == ["B,2020-02,>9,200,6,4", "A,2020-01,7,200,2,4"]
    (tmp_path / "pm.csv").write_text("zone,month,pm\nB,2020-03,9\nA,2020-01,7\n")
    assert "no strata for B in 2020-03" in prepare(f"{command} --join pm.csv --out b.csv", status=2)


def test_ohios_expected_counts_are_those_derived_from_its_strata(prepare, reference_data):
    folder = reference_data / "ohio_lung"
    flags = "--id fips --period year --strata gender,race --population population --outcome observed"
    prepare(f"expected {folder / 'strata.csv'} {flags} --join {folder / 'ohio.csv'} --out a.csv")
    made = pd.read_csv("a.csv")
    assert len(made) == 88 * 21
    np.testing.assert_allclose(made["observed_expected"], made["expected"], rtol=1e-6)
