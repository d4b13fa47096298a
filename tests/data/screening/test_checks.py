import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from distcar.data.assembly.study import study_from_frame
from distcar.data.screening.checks import screen
from distcar.data.screening.denominators import _power
from distcar.errors import InputError

SIZE = 80
ERF = {"outcome": "cases", "expected": "e", "exposure": "pm", "confounders": ["income"], "shape": "linear"}
BY_PEOPLE = ERF | {"expected": None, "population": "people"}
PREDICT = {"target": "price", "features": ["income", "people"]}


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    people = rng.lognormal(9.5, 0.9, SIZE).round()
    columns = {"people": people, "e": people / 300, "cases": rng.poisson(people / 300 * rng.lognormal(0, 0.15, SIZE))}
    columns |= {"pm": rng.uniform(5, 15, SIZE), "income": rng.normal(50, 8, SIZE), "price": rng.uniform(100, 400, SIZE)}
    places = {"lon": rng.uniform(-87, -86, SIZE), "lat": rng.uniform(32, 33, SIZE)}
    return pd.DataFrame({"id": [f"A{row}" for row in range(SIZE)], **columns, **places}).astype({"cases": float})


def warnings(frame, settings, **cell):
    """With the values of `cell` put in the area A5."""
    frame = frame.astype({name: object for name, value in cell.items() if isinstance(value, str)})
    frame.loc[5, list(cell)] = list(cell.values())
    return "\n".join(screen(study_from_frame(frame, id="id", coords=["lon", "lat"]), settings))


@pytest.mark.parametrize(
    ("settings", "cell", "words"),
    [
        (PREDICT, {"price": 2500}, "The target 'price' is 2,500 in 1 area (A5)"),
        (PREDICT | {"log": True}, {"price": 0.25}, "The target 'price' is 0.25 in 1 area (A5)"),
        (PREDICT, {"income": 51_234}, "The feature 'income' is 51,234 in 1 area (A5)"),
        (ERF, {"income": -432}, "The confounder 'income' is -432"),
        *((ERF, {"income": low}, f"The confounder 'income' is {low} in 1 area (A5)") for low in (-7, 0.48)),
        (ERF, {"pm": 123}, "The exposure 'pm' is 123"),
        (ERF, {"cases": 5000, "e": 50}, "'cases' is far too high for 'e' in 1 area (A5)"),
        (ERF, {"cases": 50, "e": 50_123}, "'cases' is far too low for 'e' in 1 area (A5)"),
        (BY_PEOPLE, {"cases": 3, "people": 2}, "above the population 'people' in 1 area (A5)"),
        (ERF, {"pm": 45}, "One area (A5) largely decides the effect of 'pm' on 'cases': it holds"),
        (ERF, {"pm": 19, "cases": 700, "e": 200}, "One area (A5) largely decides the effect of 'pm' on 'cases': leav"),
        (ERF, {"lon": 0, "lat": 0}, "1 area (A5) lies far from all the others, at (0, 0)"),
        (PREDICT, {"lon": 86.5}, "1 area (A5) lies far from all the others"),
        (PREDICT, {"price": ">400"}, "'price' is known only by a bound in 1 area (A5)"),
        (ERF, {"income": "80+"}, "the bound itself is used as the confounder's value"),
        (ERF, {"cases": ">500"}, "Leaving out the highest counts"),
    ],
)
def test_one_wrong_cell_is_named(frame, settings, cell, words):
    assert words in warnings(frame, settings, **cell)


@pytest.mark.parametrize(
    ("settings", "cell"),
    [
        (PREDICT, {"price": 900}),
        # A real largest county, a hamlet with one case, an island, and a count that is censored.
        (PREDICT, {"people": 700_000}),
        (BY_PEOPLE, {"people": 3_000_000, "cases": 10_300}),
        (BY_PEOPLE, {"people": 8, "cases": 1}),
        (ERF, {"lon": -88}),
        (ERF, {"cases": "<10", "e": 6}),
        (ERF, {"pm": 19}),
        (ERF, {"price": 1e7 + 1}),
    ],
)
def test_a_near_miss_draws_no_warning(frame, settings, cell):
    assert warnings(frame, settings, **cell) == ""


@pytest.mark.parametrize("log", [np.log, np.log10])
def test_a_logged_offset_is_named(frame, log):
    assert "'e' looks like a logarithm" in warnings(frame.assign(e=log(frame.e)), ERF)
    rare = frame.assign(cases=frame.cases // 60, people=log(frame.people))
    assert "'people' looks like a logarithm" in warnings(rare, BY_PEOPLE)


def test_small_expected_counts_are_not_a_logarithm(frame):
    frame["e"] = frame.e.clip(upper=240) / 20
    for risk in (1, 3):
        assert warnings(frame.assign(cases=np.random.default_rng(0).poisson(risk * frame.e)), ERF) == ""


def test_an_unknown_code_in_many_cells_is_named(frame):
    found = warnings(frame.assign(pm=frame.pm.mask(frame.index < 20, 250)), ERF)
    assert "'pm' is 250 in 20 areas" in found
    assert "--missing=250" in found


def test_a_rate_given_as_the_cases_is_named(frame):
    assert "hardly grows with 'people'" in warnings(
        frame.assign(cases=(1e5 * frame.cases / frame.people).round()), BY_PEOPLE
    )


def test_the_power_is_that_of_poisson_regression(frame):
    def deviance(b):
        predictor = b[0] + b[1] * np.log(frame.e)
        return (np.exp(predictor) - frame.cases * predictor).mean()

    best = optimize.minimize(deviance, [0, 1], method="Nelder-Mead", tol=1e-9).x[1]
    assert _power(frame.cases.to_numpy(), frame.e.to_numpy())[0] == pytest.approx(best, abs=1e-5)


def test_an_increment_far_beyond_the_exposure(frame):
    assert "Give --increment 0.01 " in warnings(frame.assign(pm=frame.pm / 200), ERF)
    assert warnings(frame.assign(pm=frame.pm / 200), ERF | {"increment": [0.01]}) == ""
    assert warnings(frame.assign(pm=frame.pm / 20), ERF) == ""
    with pytest.raises(InputError, match=r"Give --increment 0\.000001 "):
        warnings(frame.assign(pm=frame.pm / 1e6), ERF)


def test_very_few_cases_are_counted(frame):
    with pytest.raises(InputError, match=r"only 2 cases, in 1 area \(A5\)"):
        warnings(frame.assign(cases=0), ERF, cases=2)
    assert "only 8 cases, in 8 areas" in warnings(frame.assign(cases=1 * (frame.index % 10 == 0)), ERF)


def test_an_area_decides_through_all_its_periods(frame):
    panel = pd.concat([frame.assign(year=year, pm=frame.pm.mask(frame.index == 5, 45 + year)) for year in range(4)])
    found = screen(study_from_frame(panel, id="id", period="year"), ERF)
    assert any(text.startswith("One area (A5) largely decides") for text in found)


def test_a_zero_is_ordinary_and_so_is_a_negative_in_a_column_that_comes_near_it(frame):
    assert warnings(frame, ERF, income=0) == ""
    assert warnings(frame.assign(income=np.linspace(2, 60, SIZE)), ERF, income=-3) == ""
