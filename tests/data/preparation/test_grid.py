"""Rasters. Four square areas of 2 by 2 degrees lie within a larger grid of half-degree cells."""

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
import xarray

from distcar.data.preparation.grid import grid_to_areas
from distcar.errors import InputError

CORNERS = [(-88, 32), (-86, 32), (-88, 30), (-86, 30)]
AREAS = geopandas.GeoDataFrame(
    {"id": list("ABCD")}, geometry=[shapely.box(x, y, x + 2, y + 2) for x, y in CORNERS], crs=4326
)
FIELD = np.random.default_rng(0).uniform(5, 15, (40, 40)).round(2)
FIELD[12, 25] = FIELD[17, 29] = np.nan


def by_area(values, fineness=1):
    """The cells of each area, from a grid whose corner is at 100 W, 40 N."""
    size = 4 * fineness
    return np.array([values[(38 - y) * size // 2 :, (x + 100) * size // 2 :][:size, :size] for x, y in CORNERS])


def geotiff(path, *bands, scale=1.0, **profile):
    size, place = len(bands[0]), rasterio.Affine(20 / len(bands[0]), 0, -100, 0, -20 / len(bands[0]), 40)
    with rasterio.open(
        path, "w", "GTiff", size, size, len(bands), "EPSG:4326", place, bands[0].dtype, **profile
    ) as out:
        out.write(np.stack(bands))
        out.scales = [scale] * len(bands)
    return path


def netcdf(path, values, engine, more=(), **encoding):
    axes = {"lon": 260.25 + np.arange(40) / 2, "lat": 39.75 - np.arange(40) / 2}
    data = xarray.Dataset({"pm": ((*more, "lat", "lon"), values)}, axes).transpose(..., "lon", "lat")
    data.to_netcdf(path, engine=engine, encoding={"pm": encoding})
    return path


FILES = {
    "declared": lambda path: geotiff(path, np.nan_to_num(FIELD, nan=0), nodata=0),
    "undeclared": lambda path: geotiff(path, np.nan_to_num(FIELD, nan=-9999)),
    "scaled": lambda path: geotiff(
        path, np.nan_to_num(FIELD * 100, nan=7).round().astype("int16"), scale=0.01, nodata=7
    ),
    "classic": lambda path: netcdf(path, FIELD, "scipy", _FillValue=3.0),
    "packed": lambda path: netcdf(path, FIELD, "h5netcdf", dtype="int16", scale_factor=0.01, _FillValue=1),
    "times": lambda path: netcdf(path, np.stack([FIELD - 1, FIELD + 1, FIELD * 0 - 999.9]), "h5netcdf", ["time"]),
}


@pytest.mark.parametrize("kind", FILES)
def test_an_area_gets_the_mean_of_its_cells_that_have_data(tmp_path, kind):
    table, _ = grid_to_areas(FILES[kind](tmp_path / "grid"), AREAS, id="id", values=["pm"])
    np.testing.assert_allclose(table["pm"], np.nanmean(by_area(FIELD), axis=(1, 2)))
    assert table["grid_cells"].tolist() == [16] * 4


@pytest.mark.parametrize("size", [20, 40, 120, "band"])
def test_cells_are_weighted_by_a_population_on_any_grid(tmp_path, size):
    people = np.random.default_rng(1).integers(0, 50, (40, 40) if size == "band" else (size, size)).astype(float)
    grid = geotiff(tmp_path / "pm.tif", FIELD, *([people] if size == "band" else []), nodata=0)
    weight = "2" if size == "band" else geotiff(tmp_path / "people.tif", people, nodata=0)
    table, _ = grid_to_areas(grid, AREAS, id="id", values=["band_1"], weight=weight)
    values, weights = (by_area(np.kron(one, np.ones((120 // len(one),) * 2)), 3) for one in (FIELD, people))
    np.testing.assert_allclose(
        table["band_1"], np.nansum(values * weights, (1, 2)) / (weights * np.isfinite(values)).sum((1, 2))
    )


def test_areas_on_another_map_get_the_same(tmp_path):
    table, _ = grid_to_areas(FILES["declared"](tmp_path / "g"), AREAS.to_crs(5070), id="id", values=["pm"])
    np.testing.assert_allclose(table["pm"], np.nanmean(by_area(FIELD), axis=(1, 2)))


def test_what_is_unclear_is_refused(tmp_path, load):
    with pytest.raises(InputError, match="along level"):
        grid_to_areas(netcdf(tmp_path / "a", np.stack([FIELD] * 2), "scipy", ["level"]), AREAS, id="id", values=["pm"])
    with pytest.raises(InputError, match="band_1, band_2"):
        grid_to_areas(path := geotiff(tmp_path / "b", FIELD, FIELD), AREAS, id="id", values=["pm"])
    with pytest.raises(InputError, match="far from the areas"):
        grid_to_areas(path, AREAS.set_geometry(AREAS.translate(100)), id="id", values=["1"])
    with pytest.raises(InputError, match="distcar prepare grid"):
        load(path.read_bytes())
