"""LightGBM and GPBoost for the accuracy table. Both get the coordinates as features, and the same encoded columns.

Each has its settings, and the scale of the target, chosen on a fifth of the training areas, with early stopping. It is
then refitted on all of them, for proportionally more rounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

VALIDATION_SHARE = 0.2
MOST_ROUNDS = 2000
PATIENCE = 40
GPBOOST_STOPS = (5, 10, 20, 40, 80, 120, 180, 250)
# Each worker thread would count towards the CPU time without changing the result.
COMMON = {"verbose": -1, "num_threads": 1, "seed": 0}

_covariances: dict[bytes, np.ndarray] = {}


@dataclass(frozen=True)
class Rows:
    features: np.ndarray
    places: np.ndarray
    target: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(self.features[rows], self.places[rows], self.target[rows])


# (training rows, new rows, settings, rounds) -> (predictions, rounds). Without rounds, `new` stops it early.
Learner = Callable[[Rows, Rows, dict[str, Any], int | None], tuple[np.ndarray, int]]


def lightgbm(train: Rows, new: Rows, settings: dict[str, Any], rounds: int | None) -> tuple[np.ndarray, int]:
    import lightgbm as lgb

    stopping = {
        "valid_sets": [lgb.Dataset(new.features, new.target)],
        "callbacks": [lgb.early_stopping(PATIENCE, verbose=False)],
    }
    data = lgb.Dataset(train.features, train.target)
    booster = lgb.train(COMMON | settings, data, rounds or MOST_ROUNDS, **({} if rounds else stopping))
    return booster.predict(new.features), rounds or booster.best_iteration


def gpboost(train: Rows, new: Rows, settings: dict[str, Any], rounds: int | None) -> tuple[np.ndarray, int]:
    """An exponential covariance. On a large set it is by Vecchia's approximation, and its parameters are estimated
    before the boosting and not in every round, which takes many times as long."""
    import gpboost as gpb

    def process(parameters: np.ndarray | None = None) -> gpb.GPModel:
        approximation = {"gp_approx": "vecchia", "num_neighbors": 15} if large else {}
        model = gpb.GPModel(gp_coords=train.places, cov_function="exponential", num_parallel_threads=1, **approximation)
        return model if parameters is None else model.set_optim_params({"init_cov_pars": parameters})

    def boost(settings: dict[str, Any], rounds: int, parameters: np.ndarray | None) -> gpb.Booster:
        data = gpb.Dataset(train.features, train.target)
        return gpb.train(
            COMMON | settings, data, rounds, gp_model=process(parameters), train_gp_model_cov_pars=not large
        )

    large, key = len(train.target) > 1000, train.target.tobytes()
    if large and key not in _covariances:
        pilot = boost(
            {"learning_rate": 0.02, "num_leaves": 16, "feature_fraction": 0.5}, 40, np.array([0.15, 0.15, 0.1])
        )
        fitted = process().fit(y=train.target - pilot.predict(data=train.features, ignore_gp_model=True))
        _covariances[key] = np.asarray(fitted.get_cov_pars()).ravel()
    booster = boost(settings, rounds or GPBOOST_STOPS[-1], _covariances.get(key))
    found = {
        stop: booster.predict(
            data=new.features, gp_coords_pred=new.places, num_iteration=stop, cov_pars=_covariances.get(key)
        )["response_mean"]
        for stop in ([rounds] if rounds else GPBOOST_STOPS)
    }
    best = min(found, key=lambda stop: np.mean((found[stop] - new.target) ** 2))
    return found[best], best


def candidates(peer: str, areas: int) -> list[tuple[bool, dict[str, Any]]]:
    """Pairs of whether to take logarithms, and settings drawn at random."""
    rng, small = np.random.default_rng(0), areas < 1000
    found = []
    for number in range(12 if peer == "lightgbm" else 6):
        settings = {
            "num_leaves": int(rng.choice([4, 8, 16] if small else [16, 32, 64, 128])),
            "min_data_in_leaf": int(rng.choice([3, 5, 10] if small else [10, 20, 50])),
            "feature_fraction": float(rng.choice([0.3, 0.5, 0.8])),
            "lambda_l2": float(rng.choice([0, 1, 10])),
        }
        if peer == "lightgbm":
            settings |= {
                "learning_rate": 0.04,
                "bagging_fraction": float(rng.choice([0.7, 1.0])),
                "bagging_freq": 1,
            }
        else:
            settings |= {"learning_rate": 0.01}
        found.append((number % 2 == 0, settings))
    return found


def validate(learner: Learner, train: Rows, log: bool, settings: dict[str, Any]) -> tuple[float, int, float]:
    """The RMSE on the validation areas, the best number of rounds, and the factor that undoes the logarithm's bias."""
    order = np.random.default_rng(0).permutation(len(train.target))
    held, kept = (train.take(rows) for rows in np.split(order, [round(VALIDATION_SHARE * len(order))]))
    found, rounds = fit_predict(learner, kept, held, log, settings, None)
    factor = held.target.mean() / found.mean() if log else 1.0
    return float(np.sqrt(np.mean((np.minimum(factor * found, train.target.max()) - held.target) ** 2))), rounds, factor


def fit_predict(
    learner: Learner, train: Rows, new: Rows, log: bool, settings: dict[str, Any], rounds: int | None
) -> tuple[np.ndarray, int]:
    values, new_values = (np.log(rows.target) if log else rows.target for rows in (train, new))
    centre, sd = values.mean(), values.std()
    found, rounds = learner(
        Rows(train.features, train.places, (values - centre) / sd),
        Rows(new.features, new.places, (new_values - centre) / sd),
        settings,
        rounds,
    )
    return np.exp(centre + sd * found) if log else centre + sd * found, rounds
