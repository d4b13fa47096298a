"""Small-area prediction and exposure-response estimation with random forests and CAR models.

Each name is imported when it is first used, so that the command and the workers start quickly.
"""

import importlib
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "client": ("Client",),
    "compute.long_tables": ("expected_counts",),
    "data.preparation.grid": ("grid_to_areas",),
    "errors": ("CancelledError", "DistcarError", "DistcarWarning", "FitError", "InputError"),
    "models.predict.auto": ("Auto",),
    "models.predict.registry": ("load_model", "make_model"),
    "evaluation.tuning": ("tune",),
    "jobs.plots": ("plot",),
    "jobs.runner": ("run",),
    "jobs.summary": ("Summary",),
    "models.predict.car": ("Car",),
    "models.predict.car_forest": ("CarForest", "SarForest"),
    "models.erf.debiased": ("Debiased",),
    "models.erf.glmm": ("Glmm",),
    "models.erf.spar_forest": ("OnePass", "SparForest"),
    "models.predict.forest": ("Forest",),
    "models.predict.grf": ("GeographicalForest",),
    "models.predict.linear": ("Linear",),
    "models.estimate.small_area": ("SmallArea",),
    "spec": ("CompareSpec", "ErfSpec", "EstimateSpec", "PredictSpec"),
}

__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
