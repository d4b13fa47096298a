"""The limits that a spec alone can break, checked before any file is read."""

import math
from typing import Any

from distcar.service.refusals import over_limit
from distcar.service.settings import Limits
from distcar.spec import JobSpec

_TUNED = ("neighbours", "trees", "mtry", "min_node", "iterations", "bandwidth", "local_weight")
_CROSSED = ("target", "models", "outcome", "exposure", "shape", "method")


def check_spec(spec: JobSpec, limits: Limits) -> None:
    settings = spec.model_dump()

    def most(name: str) -> int:
        return max(_values(settings.get(name)), default=1)

    def combinations(names: tuple[str, ...]) -> int:
        return math.prod(len(_values(settings.get(name))) or 1 for name in names)

    asked = {
        "trees": (most("trees"), "trees in a forest"),
        "iterations": (most("iterations"), "iterations"),
        "neighbours": (most("neighbours"), "neighbours of an area"),
        "grid": (combinations(_TUNED), "points in the tuning grid"),
        "fits": (combinations(_CROSSED), "separate models"),
        "splits": (most("folds") * most("repeats") * most("inner_folds"), "splits (folds, repeats and inner folds)"),
        "draws": (most("draws") * most("chains"), "draws over all chains"),
    }
    for name, (count, what) in asked.items():
        if count > getattr(limits, name):
            raise over_limit(f"The job asks for {count:,} {what}; this server's limit is {getattr(limits, name):,}.")


def _values(setting: Any) -> list[Any]:
    return setting if isinstance(setting, list) else [] if setting is None else [setting]
