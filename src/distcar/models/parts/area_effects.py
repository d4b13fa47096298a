"""The terms that say how areas differ beyond their covariates: a spatial effect, and levels for regions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from distcar.arrays import Ints
from distcar.data.assembly.regions import Regions
from distcar.graph import Graph
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.priors import WIDE_HALF_NORMAL
from distcar.posterior.terms import Bym2, Field, Independent, Intrinsic, Leroux, Penalised, Term
from distcar.posterior.terms.fields import SPATIAL_SD
from distcar.spec.outcome import Spatial
from distcar.spec.priors import Prior

AREA, REGION, PATCH, COMPONENT = "area", "region", "patch", "component"
# There may be only a few regions, and then a flat prior would let their sd run off to any size.
REGION_PRIOR = Prior("pc", (1.0, 0.01))
# Each component's level costs a dense column, and the smallest components have no sway.
MOST_COMPONENT_LEVELS = 40


def region_levels(count: int, of_row: Ints, prior: Prior, name: str = REGION) -> tuple[Independent, ...]:
    """With one region, or one for each row, there is nothing for a level to add."""
    return (Independent(name, count, prior, of_row),) if 1 < count < len(of_row) else ()


@dataclass(frozen=True, eq=False)
class AreaEffects:
    """Without a graph, areas' effects are independent. Default priors are scaled to the likelihood's unit.

    `patches` are regions that the user did not name, but that an exposure shows. They get levels too.
    """

    graph: Graph | None
    spatial: Spatial
    regions: Regions | None
    likelihood: Likelihood
    priors: Mapping[str, Prior]
    patches: Ints | None = None

    @property
    def _field(self) -> type[Field]:
        """The noise of a measurement already is an independent effect, and BYM2's could not be told from it."""
        if self.spatial == "leroux":
            return Leroux
        return Intrinsic if self.likelihood.has_free_noise else Bym2

    def _prior(self, name: str, default: Prior) -> Prior:
        return self.priors.get(name, default.in_units_of(self.likelihood.unit))

    @property
    def random_effects(self) -> tuple[Field | Independent, ...]:
        own: tuple[Field | Independent, ...] = ()
        if self.graph is not None:
            field = self._field
            own = (
                field(self.graph.adjacency, self._prior("sd", field.sd_prior), self.priors.get("rho", field.rho_prior)),
            )
        elif not self.likelihood.has_free_noise:
            own = (Independent(AREA, len(self.likelihood.values), self._prior("sd", WIDE_HALF_NORMAL)),)
        prior = self._prior("region", REGION_PRIOR)
        if self.regions is not None:
            own += region_levels(len(self.regions.names), self.regions.of_area, prior)
        if self.patches is not None:
            own += region_levels(self.patches.max() + 1, self.patches, prior, PATCH)
        return own

    @property
    def component_levels(self) -> tuple[Term, ...]:
        """A level for each connected component, as variable as the spatial effect.

        An intrinsic CAR sums to zero in each. With no level of its own, any difference in risk between the two banks
        of a river would be credited to an exposure, with an interval far too narrow.
        """
        if self.graph is None or self.spatial == "leroux":
            return ()
        labels = self.graph.components
        sizes = np.bincount(labels)
        largest = [label for label in np.argsort(-sizes, kind="stable")[:MOST_COMPONENT_LEVELS] if sizes[label] > 1]
        if len(largest) < 2:
            return ()
        return (Penalised(COMPONENT, (labels[:, None] == largest).astype(float), SPATIAL_SD),)
