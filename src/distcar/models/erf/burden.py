"""The cases that would not occur if no area's exposure were above a counterfactual level."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from distcar.arrays import Floats
from distcar.models.erf.function import ResponseFunction
from distcar.models.erf.problem import Problem
from distcar.models.parts.aggregates import by_period, membership
from distcar.posterior.conditional import PREDICTOR
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.result import Posterior


@dataclass(frozen=True)
class Cases:
    """All cases and the attributable ones, a row for each place: the estimate in the first column, then the draws."""

    total: Floats
    attributable: Floats

    @classmethod
    def of(cls, likelihood: Likelihood, predictor: Floats, excess: Floats) -> "Cases":
        """`excess` is how much lower the predictor would be at the counterfactual."""
        total = likelihood.multiplier[:, None] * likelihood.inverse_link(predictor)
        return cls(total, total - likelihood.multiplier[:, None] * likelihood.inverse_link(predictor - excess))

    def summed(self, members: sparse.csr_array) -> "Cases":
        return Cases(members @ self.total, members @ self.attributable)

    def table(self, level: float) -> pd.DataFrame:
        fractions = self.attributable / np.where(self.total > 0, self.total, np.nan)
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(self.attributable[:, 1:], tails, axis=1)
        least, most = np.quantile(fractions[:, 1:], tails, axis=1)
        columns = {"cases": self.attributable[:, 0], "lower": lower, "upper": upper}
        return pd.DataFrame(columns | {"fraction": fractions[:, 0], "fraction_lower": least, "fraction_upper": most})


def burden_tables(
    problem: Problem, function: ResponseFunction, posterior: Posterior, level: float
) -> dict[str, pd.DataFrame]:
    """For regions and the whole map, and for areas. An area with no exposure or no size has no part in either.

    A panel's regions have rows for each period, and then for all periods together.
    """
    exposure, likelihood, draws = function.exposure, problem.likelihood, posterior.draws
    assert draws is not None and posterior.marginals is not None and exposure.counterfactual is not None
    above = np.maximum(exposure.values, exposure.counterfactual)
    rows = function.rows(above, posterior, function.area_subgroups, against=exposure.counterfactual)
    excess = rows @ np.column_stack([posterior.coefficients, _with_published_spread(posterior)])
    predictor = np.column_stack([likelihood.link(posterior.marginals.level), draws.effects[PREDICTOR]])
    cases = Cases.of(likelihood, predictor, excess)

    effects, tables = problem.effects, []
    parts = list(by_period(effects))
    if effects.panel is not None:
        of_rows = effects.regions and replace(effects.regions, of_area=effects.regions.of_area[effects.areas])
        parts.append((None, slice(None), of_rows))
    for period, own, of_own in parts:
        if not likelihood.multiplier[own].any():
            continue
        names, members = membership(of_own, len(problem.exposed[own]))
        tables.append(Cases(cases.total[own], cases.attributable[own]).summed(members).table(level))
        tables[-1][members @ problem.exposed[own] == 0] = np.nan
        tables[-1].insert(0, "region", names)
        if effects.panel is not None:
            tables[-1].insert(1, "period", period)
    regions, areas = pd.concat(tables, ignore_index=True), cases.table(level)
    areas[~problem.exposed] = np.nan
    areas = pd.DataFrame(problem.row_keys).join(areas)
    return {
        name: table.assign(counterfactual=exposure.counterfactual)
        for name, table in (("burden", regions), ("area_burden", areas))
    }


def _with_published_spread(posterior: Posterior) -> Floats:
    """The drawn coefficients, each stretched to the sd that is reported for it, which may be more than the model's."""
    assert posterior.draws is not None
    away = posterior.draws.coefficients - posterior.draws.coefficients.mean(axis=1, keepdims=True)
    stretch = np.sqrt(np.diag(posterior.covariance)) / np.maximum(away.std(axis=1), 1e-300)
    return posterior.coefficients[:, None] + stretch[:, None] * away
