"""The usual spatial model, in which every confounder has a slope."""

from dataclasses import dataclass
from typing import ClassVar

from distcar.compute import Compute
from distcar.models.erf.base import ErfEstimator
from distcar.models.erf.problem import Problem
from distcar.models.erf.tables import Estimate


@dataclass(kw_only=True, eq=False, repr=False)
class Glmm(ErfEstimator):
    """ln(risk) = intercept + g(exposure) + linear confounders + spatial effect."""

    name: ClassVar[str] = "glmm"
    slopes_for_all: ClassVar[bool] = True

    def estimate(self, problem: Problem, compute: Compute) -> Estimate:
        return Estimate(problem.model, self._posterior(compute, problem.model))
