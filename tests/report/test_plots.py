from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image

import distcar


def test_a_folder_gives_the_reports_figures_on_any_thread(results):
    folder = results["erf"].folder
    with ThreadPoolExecutor(3) as threads:
        drawings = list(threads.map(distcar.plot, [folder, str(folder), results["erf"]]))
    saved = {path.stem: path.read_text(encoding="utf-8") for path in (folder / "figures").iterdir()}
    for figures in drawings:
        assert {name: figure._repr_svg_() for name, figure in figures.items()} == saved


def test_a_predictor_gets_maps_when_given_its_areas(areas, names):
    frame = areas[["zone", names.feature, names.target, "geometry"]]
    model = distcar.Forest(id="zone", trees=20).fit(frame, names.target)
    assert set(distcar.plot(model)) == {"calibration", "coverage", "importance"}
    figures = distcar.plot(model, frame)
    assert {"prediction-map", "uncertainty-map"} < set(figures)
    assert figures._repr_html_().count("<svg") == len(figures)


def test_an_erf_estimators_figures_print_with_dollars_in_a_name(areas, names, tmp_path):
    model = distcar.Glmm(id="zone", outcome=names.outcomes[0], expected="expected", exposure=names.exposure)
    with pytest.raises(distcar.InputError, match="not been fitted"):
        distcar.plot(model)
    model.fit(areas)
    with pytest.raises(distcar.InputError, match="not the areas"):
        distcar.plot(model, areas[5:])
    figures = distcar.plot(model, areas)
    for name in ("erf", "risk-map"):
        figures[name].save(tmp_path / "figure.png", dpi=96)
        with Image.open(tmp_path / "figure.png") as image:
            assert image.width == pytest.approx(figures[name].width, abs=1)
            assert (np.asarray(image.convert("L")) < 250).mean() > 0.1
