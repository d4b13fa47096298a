import numpy as np
import pandas as pd
import pytest

from distcar import ErfSpec, PredictSpec
from distcar.data.assembly.study import study_from_frame
from distcar.data.screening.checks import screen

SIZE = 300


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 3, (SIZE, 4)), columns=["a", "b", "c", "noise"])
    return frame.assign(y=frame.a + frame.b + frame.noise, e=50.0, cases=rng.poisson(50, SIZE))


def predicting(frame, *features):
    return screen(study_from_frame(frame), PredictSpec(table="", target="y", features=list(features)).model_dump())


def adjusting(frame, *confounders, **settings):
    settings = {"outcome": "cases", "expected": "e", "exposure": "y", "confounders": list(confounders)} | settings
    return screen(study_from_frame(frame), ErfSpec(table="", **settings).model_dump())


def test_strong_but_honest_columns_draw_no_warning(frame):
    frame["label"] = [f"pair {row // 2}" for row in range(SIZE)]
    frame.loc[::7, "y"] = np.nan
    assert predicting(frame, "a", "b", "c", "label") == adjusting(frame, "a", "b", "c", "label") == []


def test_many_columns_on_few_rows_are_not_taken_for_a_formula():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 30))).add_prefix("x").rename(columns={"x0": "y"})
    columns = frame.columns[1:]
    assert predicting(frame, *columns) == adjusting(frame.assign(cases=5, e=5), *columns) == []


@pytest.mark.parametrize(
    "leak",
    [
        lambda frame: np.exp(-frame.y),
        lambda frame: frame.y * (1 + 0.02 * frame.c),
        lambda frame: pd.qcut(frame.y, 8, labels=list("hcafbged")).astype(str),
    ],
)
def test_a_copy_of_the_target_is_named(frame, leak):
    (warning,) = predicting(frame.assign(leak=leak), "a", "leak")
    assert "'leak' all but gives the target 'y' away" in warning


@pytest.mark.parametrize("total", [lambda frame: frame.y + 3 * frame.c, lambda frame: frame.y * frame.c])
def test_a_formula_for_the_target_is_named(frame, total):
    (warning,) = predicting(frame.assign(total=total), "a", "c", "total")
    assert "A formula of the features 'c', 'total' gives" in warning


def test_features_that_mark_the_areas_to_predict_are_named(frame):
    frame.loc[frame.c < 1.2, ["y", "a"]] = np.nan
    absent, outside = predicting(frame, "a", "b", "c")
    assert "'a' is missing nearly wherever 'y' is" in absent
    assert "'c' is nearly always outside its range" in outside


@pytest.mark.parametrize(
    "exposure", [lambda f: 2 * f.a + f.b, lambda f: (f.a - 2) ** 2, lambda f: (f.a - 2) * (f.b - 2)]
)
def test_an_exposure_that_the_confounders_determine_is_named(frame, exposure):
    (warning,) = adjusting(frame.assign(y=exposure(frame) + 0.05 * frame.noise), "a", "b", "c")
    assert "all but determine the exposure 'y'" in warning


def test_exposures_determine_each_other_only_in_one_model(frame):
    frame["twin"] = frame.y + 0.1 * frame.c
    assert adjusting(frame, exposure=["y", "twin"]) == []
    assert len(adjusting(frame, exposure=["y", "twin"], joint=True)) == 2


def test_a_confounder_made_from_the_outcome_is_named(frame):
    (warning,) = adjusting(frame.assign(smr=frame.cases / frame.e), "a", "smr")
    assert "'smr' all but gives the rate of 'cases' away" in warning
