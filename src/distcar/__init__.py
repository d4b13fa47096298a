"""Small-area prediction and exposure-response estimation with random forests and CAR models.

Each name is imported when it is first used, so that the command and the workers start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distcar.client import Client
    from distcar.compute.long_tables import expected_counts
    from distcar.data.grid import grid_to_areas
    from distcar.errors import CancelledError, DistcarError, DistcarWarning, FitError, InputError
    from distcar.evaluation.auto import Auto
    from distcar.evaluation.registry import load_model, make_model
    from distcar.evaluation.tuning import tune
    from distcar.jobs.plots import plot
    from distcar.jobs.runner import run
    from distcar.jobs.summary import Summary
    from distcar.models.car import Car
    from distcar.models.car_forest import CarForest, SarForest
    from distcar.models.erf.debiased import Debiased
    from distcar.models.erf.glmm import Glmm
    from distcar.models.erf.spar_forest import OnePass, SparForest
    from distcar.models.forest import Forest
    from distcar.models.grf import GeographicalForest
    from distcar.models.linear import Linear
    from distcar.spec import CompareSpec, ErfSpec, PredictSpec

__version__ = "0.1.0"

_HOMES = {
    "client": ("Client",),
    "compute.long_tables": ("expected_counts",),
    "data.grid": ("grid_to_areas",),
    "errors": ("CancelledError", "DistcarError", "DistcarWarning", "FitError", "InputError"),
    "evaluation.auto": ("Auto",),
    "evaluation.registry": ("load_model", "make_model"),
    "evaluation.tuning": ("tune",),
    "jobs.plots": ("plot",),
    "jobs.runner": ("run",),
    "jobs.summary": ("Summary",),
    "models.car": ("Car",),
    "models.car_forest": ("CarForest", "SarForest"),
    "models.erf.debiased": ("Debiased",),
    "models.erf.glmm": ("Glmm",),
    "models.erf.spar_forest": ("OnePass", "SparForest"),
    "models.forest": ("Forest",),
    "models.grf": ("GeographicalForest",),
    "models.linear": ("Linear",),
    "spec": ("CompareSpec", "ErfSpec", "PredictSpec"),
}

__all__ = [
    "Auto",
    "CancelledError",
    "Car",
    "CarForest",
    "Client",
    "CompareSpec",
    "Debiased",
    "DistcarError",
    "DistcarWarning",
    "ErfSpec",
    "FitError",
    "Forest",
    "GeographicalForest",
    "Glmm",
    "InputError",
    "Linear",
    "OnePass",
    "PredictSpec",
    "SarForest",
    "SparForest",
    "Summary",
    "expected_counts",
    "grid_to_areas",
    "load_model",
    "make_model",
    "plot",
    "run",
    "tune",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
