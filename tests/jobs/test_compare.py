import numpy as np
import pytest

from distcar import CompareSpec, InputError, Linear
from distcar.compute import Compute
from distcar.data.assembly.study import study_from_frame
from distcar.jobs import compare
from tests.made_up_prices import PLACE, hide, lattice, prices


def planned(table, graph=None, **settings):
    roles = PLACE if "east" in table else {"id": "area"}
    spec = CompareSpec(table="prices.csv", target="price", **roles, **settings)
    return compare.plan(spec, study_from_frame(table, **roles, graph=graph))


def test_scores_are_those_of_fitting_by_hand_on_the_same_splits():
    table = prices()
    plan = planned(table, models=["linear", "car"], log=True, holdout=0.25, repeats=2)
    scores = compare.run(plan, Compute()).tables["scores"]
    errors = [
        Linear(**PLACE, log=True).fit(table.drop(index=rows), "price").predict(table.loc[rows]) - table["price"][rows]
        for (rows,) in plan.repeats
    ]
    assert list(scores)[:6] == ["model", "rmse", "mae", "r2", "coverage", "width"]
    assert scores["rmse"][0] == pytest.approx(np.mean([np.sqrt(np.mean(split**2)) for split in errors]))
    assert scores["gap"][0] > 0 == scores["gap"][1]


def test_spatial_folds_are_harder_and_groups_add_up():
    table = hide(prices(20))
    random, spatial = (
        compare.run(planned(table, models=["car"], cv=cv, group="kind"), Compute()) for cv in ("random", "spatial")
    )
    assert spatial.tables["scores"]["rmse"][0] > 1.1 * random.tables["scores"]["rmse"][0]
    groups = random.tables["scores_by_group"].set_index("group")
    assert groups["areas"].to_dict() == table.dropna()["kind"].value_counts().to_dict()
    assert np.sqrt(np.average(groups["rmse"] ** 2, weights=groups["areas"])) == pytest.approx(
        random.tables["scores"]["rmse"][0]
    )


def test_tuning_is_nested_in_each_fold():
    plan = planned(prices(), models=["forest"], trees=20, min_node=[5, 500], folds=2, inner_folds=2)
    fixed = planned(prices(), models=["forest"], trees=20, min_node=5, folds=2)
    assert compare.run(plan, Compute()).tables["scores"].equals(compare.run(fixed, Compute()).tables["scores"])


def test_default_models_that_do_not_suit_are_passed_over_but_named_ones_are_refused():
    table = prices().drop(columns=["east", "north"])
    plan = planned(table, lattice())
    assert plan.spec.models == ["linear", "car", "forest", "car-forest"]
    assert any(note.startswith("Left out lag-forest") for note in plan.notes)
    with pytest.raises(InputError, match="grf needs to know where"):
        planned(table, lattice(), models=["car", "grf"])


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"folds": 145}, "cannot make 145 folds"),
        ({"holdout": 0.2, "cv": "spatial"}, "in place of folds"),
        ({"holdout": 0.99}, "too few"),
        ({"models": ["car", "car"]}, "names car twice"),
        ({"group": "knid"}, "Did you mean 'kind'"),
    ],
)
def test_a_bad_design_is_refused_before_fitting(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        planned(prices(), **settings)
