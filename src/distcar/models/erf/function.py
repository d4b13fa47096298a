"""One exposure's effect g, as terms of the model and as contrasts of their coefficients."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcar.arrays import Bools, Floats, Ints
from distcar.models.erf.exposures import Exposure, Modifier
from distcar.models.parts.covariates import coefficient_sd
from distcar.posterior.random_walk import RandomWalk
from distcar.posterior.result import Posterior
from distcar.posterior.terms import Berkson, Penalised, Slopes, Term
from distcar.spec.erf import Shape
from distcar.spec.priors import Prior

SMOOTH_PRIOR = Prior("pc", (1.0, 0.01))
FIRST_SMOOTH_SD = 0.03
CURVE_POINTS = 100
# As for a confounder's category, this keeps a band with no cases finite.
BAND_PRIOR_SD = 10.0


@dataclass(frozen=True)
class Slope:
    """What one of g's slopes is the effect of: a unit of exposure or a `category`, in all areas or in a `subgroup`."""

    category: str | None
    subgroup: str | None


@dataclass(frozen=True, eq=False)
class ResponseFunction:
    """g is `slope(x)`: a slope on x, or on each band but the reference's, and with a modifier a set for each subgroup.

    A smooth shape adds the curved part, `smooth(x)`. `exposed` marks the areas that get a risk.
    """

    exposure: Exposure
    shape: Shape
    modifier: Modifier | None
    exposed: Bools
    priors: Mapping[str, Prior]
    unit: float

    @property
    def subgroups(self) -> tuple[str | None, ...]:
        return (None,) if self.modifier is None else self.modifier.levels

    @property
    def area_subgroups(self) -> Ints:
        return np.zeros(len(self.exposed), dtype=int) if self.modifier is None else self.modifier.codes

    @cached_property
    def _bands(self) -> list[int]:
        reference = self.exposure.band(self.exposure.reference)
        return [band for band in range(len(self.exposure.categories)) if band != reference]

    @cached_property
    def slopes(self) -> list[Slope]:
        categories: list[str | None] = [self.exposure.categories[band] for band in self._bands]
        return [Slope(category, subgroup) for subgroup in self.subgroups for category in categories or [None]]

    def _slope_columns(self, values: Floats, subgroups: Ints | int) -> Floats:
        own = self.exposure.band(values)[:, None] == self._bands if self._bands else values[:, None]
        return np.hstack([own * np.reshape(subgroups == code, (-1, 1)) for code in range(len(self.subgroups))]).astype(
            float
        )

    @cached_property
    def columns(self) -> Floats:
        """A column for each of `slopes`, and a row for each area."""
        return self._slope_columns(self.exposure.values, self.area_subgroups)

    @cached_property
    def slope_term(self) -> Term:
        x, sd = self.exposure, coefficient_sd(self.priors, "coefficient")
        if x.error_sd is not None:
            return Berkson(f"slope({x.name})", x.values, x.name, x.error_sd, sd)
        sd = BAND_PRIOR_SD * self.unit if self._bands and np.isnan(sd) else sd
        return Slopes(f"slope({x.name})", self.columns, tuple(self._labels()), sd)

    def _labels(self) -> Iterator[str]:
        for slope in self.slopes:
            within = "" if self.modifier is None else f" where {self.modifier.name}={slope.subgroup}"
            yield f"{self.exposure.name}{'' if slope.category is None else f'={slope.category}'}{within}"

    @cached_property
    def _walk(self) -> RandomWalk:
        return RandomWalk.over(self.exposure.values[self.exposed])

    @cached_property
    def curve_term(self) -> Penalised | None:
        if self.shape != "smooth":
            return None
        prior, basis = (
            self.priors.get("smooth", SMOOTH_PRIOR.in_units_of(self.unit)),
            self._walk.basis(self.exposure.values),
        )
        return Penalised(f"smooth({self.exposure.name})", basis, FIRST_SMOOTH_SD * self.unit, prior)

    def grid(self, points: int = CURVE_POINTS) -> Floats:
        """Even steps over the exposure's range, with the nearest moved to the reference."""
        values, reference = self.exposure.values[self.exposed], self.exposure.reference
        grid = np.linspace(values.min(), values.max(), points)
        if grid[0] < reference < grid[-1]:
            grid[np.clip(np.abs(grid - reference).argmin(), 1, points - 2)] = reference
        return grid

    def rows(
        self, values: Floats, posterior: Posterior, subgroups: Ints | int = 0, against: float | None = None
    ) -> Floats:
        """Rows that turn the coefficients into g(value) - g(`against`), which is the reference unless given."""
        base = np.full(len(values), self.exposure.reference if against is None else against)
        by_term = {self.slope_term.name: self._slope_columns(values, subgroups) - self._slope_columns(base, subgroups)}
        if self.curve_term is not None:
            by_term[self.curve_term.name] = self._walk.basis(values) - self._walk.basis(base[:1])
        return posterior.rows(by_term)
