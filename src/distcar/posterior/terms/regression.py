"""Terms with a coefficient for each of a few columns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from distcar.arrays import Floats
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude, Tensor, Values, standard_deviation
from distcar.posterior.priors import VAGUE_SD
from distcar.posterior.terms.base import Columns, Term, Twin
from distcar.spec.priors import Prior


@dataclass(frozen=True)
class Slopes(Term):
    """Columns with a slope each, in their own units. A prior sd of NaN is a vague one, per sd of the column."""

    name: str
    matrix: Floats
    labels: tuple[str, ...]
    prior_sd: Floats | float = np.nan

    def columns(self) -> Columns:
        return _standardised(self.matrix, self.labels)

    def coefficient_sds(self, columns: Columns, unit: float, at: Values) -> Floats:
        return np.where(np.isnan(self.prior_sd), VAGUE_SD * unit, self.prior_sd * columns.scales)

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        from distcar.posterior.symbolic import pm, pt, unique

        columns = self.columns()
        sds = self.coefficient_sds(columns, unit, at) / unit
        slopes = unit * pm.Normal(unique("slopes"), 0, sds, shape=len(sds))
        return Twin(pt.dot(columns.matrix, slopes), slopes)


@dataclass(frozen=True)
class Penalised(Term):
    """Columns whose slopes are independent N(0, sd^2).

    With a `prior`, `sd` is a first guess. Without, it is known, or is the name of another term's hyperparameter.
    """

    name: str
    basis: Floats
    sd: float | str
    prior: Prior | None = None

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        if self.prior is None:
            return ()
        return (standard_deviation(f"{self.name}_sd", self.prior, magnitude, float(self.sd)),)

    def columns(self) -> Columns:
        width = self.basis.shape[1]
        return Columns(self.basis, tuple(f"{self.name}[{k}]" for k in range(width)), np.zeros(width), np.ones(width))

    def _log_sd(self, at: Values) -> float:
        if self.prior is not None:
            return at[f"{self.name}_sd"]
        return at[self.sd] if isinstance(self.sd, str) else math.log(self.sd)

    def coefficient_sds(self, columns: Columns, unit: float, at: Values) -> Floats:
        return np.full(len(columns.labels), math.exp(self._log_sd(at)))

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        from distcar.posterior.symbolic import pt, standard_normal

        slopes = pt.exp(self._log_sd(at)) * standard_normal(self.basis.shape[1])
        return Twin(pt.dot(self.basis, slopes), slopes)


@dataclass(frozen=True)
class Berkson(Term):
    """A slope on a true value that is N(given value, error_sd^2). The slope is a hyperparameter, per sd of `values`."""

    name: str
    values: Floats
    label: str
    error_sd: float
    prior_sd: float = np.nan

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        sd = VAGUE_SD * magnitude.unit if np.isnan(self.prior_sd) else self.prior_sd * float(self.values.std())

        def log_prior(value: float) -> float:
            return -((value / sd) ** 2) / 2 - math.log(sd * math.sqrt(2 * math.pi))

        def twin() -> Tensor:
            from distcar.posterior.symbolic import pm, unique

            return magnitude.unit * pm.Normal(unique("slope"), 0, sd / magnitude.unit)

        step = 10 * magnitude.spread / math.sqrt(magnitude.rows)
        return (Hyperparameter(self.name, "identity", log_prior, twin, 0.0, (-np.inf, np.inf), step),)

    def columns(self) -> Columns:
        return _standardised(self.values[:, None], (self.label,), held_by=self.name)

    def independent_variance(self, at: Values) -> float:
        return (at[self.name] * self.error_sd) ** 2 / float(self.values.var())

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        from distcar.posterior.symbolic import pt, standard_normal

        slope, columns = at[self.name], self.columns()
        errors = standard_normal(len(self.values)) * self.error_sd / columns.scales[0]
        return Twin(slope * (columns.matrix[:, 0] + errors), pt.stack([slope]))


def _standardised(matrix: Floats, labels: tuple[str, ...], held_by: str | None = None) -> Columns:
    centres, scales = matrix.mean(axis=0), matrix.std(axis=0)
    scales[scales == 0] = 1.0
    return Columns((matrix - centres) / scales, labels, centres, scales, held_by)
