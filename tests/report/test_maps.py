import io

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageColor

from distcar.graph import Points
from distcar.report import maps
from distcar.report.axes import Scale
from distcar.report.contents import Contents, Places
from distcar.report.document import write_report
from distcar.report.marks import Raster
from distcar.report.numbers import interval


def colour_at(figure, across, down):
    raster = next(mark for mark in figure.marks if isinstance(mark, Raster))
    image = Image.open(io.BytesIO(raster.png)).convert("RGB")
    return image.getpixel((int(across * image.width), int(down * image.height)))


def test_each_shape_gets_its_own_colour_with_north_up_and_holes_open():
    enclave, lake = shapely.box(1, 7, 3, 9), shapely.box(7, 7, 9, 9)
    north, south = shapely.box(0, 5, 10, 10) - enclave - lake, shapely.box(0, 0, 10, 5)
    shapes = geopandas.GeoSeries([enclave, shapely.Polygon(), north, south], crs=27700)
    areas = Places.of(np.array(["enclave", "empty", "north", "south"]), None, shapes)
    values = areas.align(pd.DataFrame({"id": ["north", "enclave"], "value": [2.0, 0.0]}), "value")
    figure = maps.choropleth(areas.basemap, maps.by_breaks(values, [1], ["#0000ff", "#ff0000"]), "")
    places = {(0.2, 0.2): "#0000ff", (0.5, 0.2): "#ff0000", (0.8, 0.2): "#ffffff", (0.5, 0.8): maps.NO_VALUE}
    for place, colour in places.items():
        assert colour_at(figure, *place) == ImageColor.getrgb(colour)


def test_a_distant_island_moves_to_the_inset_and_is_not_lost():
    xy = np.vstack([np.random.default_rng(0).uniform(size=(300, 2)), [[20, 20]]])
    basemap = Places(np.arange(301), Points(xy)).basemap
    assert basemap.is_overview and 300 in basemap.inset
    assert set(np.unique(basemap.rows)) == {-1, *range(300)}


def test_areas_across_the_180th_meridian_stay_side_by_side():
    shapes = geopandas.GeoSeries([shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -178, -16)], crs=4326)
    rows = Places.of(np.array(["west", "east"]), None, shapes).basemap.rows
    assert rows[len(rows) // 2, [rows.shape[1] // 4, 3 * rows.shape[1] // 4]].tolist() == [0, 1]


@pytest.mark.parametrize("xy", [np.zeros((1, 2)), np.ones((30, 2)), np.column_stack([np.arange(700), np.zeros(700)])])
def test_points_with_no_extent_are_still_drawn(xy):
    assert Places(np.arange(len(xy)), Points(xy)).basemap.rows.max() == len(xy) - 1


@given(
    st.lists(st.floats(-(2.0**40), 2.0**40, allow_subnormal=False, width=32) | st.just(np.nan), min_size=1, max_size=40)
)
def test_every_value_lies_in_the_class_that_its_label_names(values):
    classes = maps.by_quantile(np.array(values), maps.VIRIDIS)
    for value, index in zip(values, classes.of_area, strict=True):
        assert (index == -1) == np.isnan(value)
        if index >= 0 and len(classes.labels) > 1:
            label = classes.labels[index].replace(",", "").replace("under", "-inf to").replace("or more", "to inf")
            lower, upper = map(float, label.split(" to "))
            assert lower <= value < upper


@given(st.lists(st.floats(width=32), min_size=1, max_size=3), st.booleans())
def test_ticks_lie_on_their_scale_and_differ(values, log):
    scale = Scale.over(values, log=log)
    ticks = scale.labelled_ticks(400, side_by_side=True)
    assert len({label for _, label in ticks}) == len(ticks)
    assert all(
        scale.low <= tick <= scale.high or tick in map(pytest.approx, (scale.low, scale.high)) for tick, _ in ticks
    )


@pytest.mark.parametrize(
    ("ratios", "text"),
    [((1.2, 1.0, 1.44), "1.20 (1.00 to 1.44)"), ((1.0004, 1.0001, 1.0007), "1.00040 (1.00010 to 1.00070)")],
)
def test_an_interval_shows_its_width(ratios, text):
    assert interval(*ratios) == text


def test_many_outcomes_at_national_size_make_a_small_page(results, tmp_path):
    """The worst case for the maps: areas that fill the frame, with values that are pure noise."""
    rng, size, erf = np.random.default_rng(0), 85_000, results["erf"]
    ids, outcomes = np.arange(size).astype(str).astype(object), [f"cause {number}" for number in range(9)]
    tables = {}
    for name in erf.tables:
        rows = erf.table(name)
        if "outcome" not in rows:
            continue
        rows = rows[rows["outcome"] == rows["outcome"][0]]
        if name == "risks":
            rows = rows[rows["method"] == "debiased"].iloc[np.zeros(size, dtype=int)]
            rows = rows.assign(id=ids, risk=rng.lognormal(size=size), exceedance=rng.uniform(size=size))
        tables[name] = pd.concat([rows.assign(outcome=outcome) for outcome in outcomes], ignore_index=True)
    contents = Contents(
        erf.spec | {"outcome": outcomes},
        tables,
        Places(ids, Points(rng.uniform(size=(size, 2)) * [8, 7])),
        diagnostics=erf.diagnostics | {"fits": [fit | {"outcome": outcomes[0]} for fit in erf.diagnostics["fits"]]},
        study={"areas": size},
        versions={"distcar": "0"},
    )
    write_report(tmp_path, contents)
    assert len(list(tmp_path.glob("figures/*map*"))) == 16
    assert (tmp_path / "report.html").stat().st_size < 10**7
