import pickle
from typing import get_args

import pytest
from sklearn.base import clone

from distcar import InputError, load_model, make_model
from distcar.archive import write_archive
from distcar.models.predict.registry import MODELS
from distcar.spec.prediction import Model
from tests.made_up_prices import PLACE, hide, prices

QUICK = {"trees": 10, "iterations": 2, "folds": 2, "bandwidth": 20}


def test_the_spec_offers_exactly_the_registered_models():
    assert [make_model(name).name for name in get_args(Model)] == list(MODELS)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_predicts_new_areas_as_the_fitted_one_does(name, tmp_path):
    model = make_model(name, **PLACE, log=True)
    model = clone(model.set_params(**{key: value for key, value in QUICK.items() if key in model.get_params()}))
    model.fit(hide(prices(9)), "price").save(tmp_path / "model")
    new = prices(9)[2::5].drop(columns="price")
    assert load_model(tmp_path / "model").predict_interval(new).equals(model.predict_interval(new))
    assert model.gives_held_out == (model.validation_ is not None)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "pickled").write_bytes(pickle.dumps(make_model("linear")))
    write_archive(tmp_path / "checkpoint", [1, 2])
    write_archive(tmp_path / "later", {"model_format": 99})
    complaints = {
        "pickled": "not written by distcar",
        "checkpoint": "not a saved model",
        "later": "Upgrade",
        "no": "no saved",
    }
    for name, complaint in complaints.items():
        with pytest.raises(InputError, match=complaint):
            load_model(tmp_path / name)
