"""The terms that say how areas differ beyond their covariates: a spatial effect, levels for regions, and time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distcar.arrays import Ints
from distcar.data.assembly.regions import Regions
from distcar.graph import Graph
from distcar.models.parts.panel import Panel, TimeEffect
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.priors import SMALL_PC, WIDE_HALF_NORMAL
from distcar.posterior.terms import Bym2, Field, Independent, Intrinsic, Leroux, Penalised, Term
from distcar.posterior.terms.fields import SPATIAL_SD
from distcar.spec.outcome import Spatial
from distcar.spec.priors import Prior

AREA, REGION, PATCH, COMPONENT = "area", "region", "patch", "component"
REGION_PRIOR = SMALL_PC
# Each component's level costs a dense column, and the smallest components have no sway.
MOST_COMPONENT_LEVELS = 40


def region_levels(count: int, of_row: Ints, prior: Prior, name: str = REGION) -> tuple[Independent, ...]:
    """With one region, or one for each row, there is nothing for a level to add."""
    return (Independent(name, count, prior, of_row),) if 1 < count < len(of_row) else ()


@dataclass(frozen=True, eq=False)
class AreaEffects:
    """Without a graph, areas' effects are independent. Default priors are scaled to the likelihood's unit.

    `patches` are regions that the user did not name, but that an exposure shows. They get levels too. Like the
    graph and the regions they are by area, and `areas` takes them to the rows.
    """

    graph: Graph | None
    spatial: Spatial
    regions: Regions | None
    likelihood: Likelihood
    priors: Mapping[str, Prior]
    patches: Ints | None = None
    panel: Panel | None = None
    intrinsic: bool = False

    @property
    def areas(self) -> Ints:
        """The area of each row."""
        return np.arange(len(self.likelihood.values)) if self.panel is None else self.panel.areas

    @property
    def _is_autoregressive(self) -> bool:
        return self.panel is not None and self.panel.model == "ar1"

    def links_of_rows(self) -> sparse.csr_array | None:
        """Rows are linked if their areas are, and their period is the same."""
        if self.graph is None or self.panel is None:
            return None if self.graph is None else self.graph.adjacency
        periods = self.panel.periods
        cells = self.areas * len(periods) + periods.of_row
        return sparse.csr_array(sparse.kron(self.graph.adjacency, sparse.eye_array(len(periods)), "csr"))[cells][
            :, cells
        ]

    def _prior(self, name: str, default: Prior) -> Prior:
        return self.priors.get(name, default.in_units_of(self.likelihood.unit))

    def _main_effect(self) -> tuple[Field | Independent, ...]:
        """With one period, a measurement's noise is an independent effect, and another could not be told from it."""
        nodes = None if self.panel is None else self.panel.areas
        is_noise = self.likelihood.has_free_noise and self.panel is None
        if self.graph is None:
            size = len(self.areas) if self.panel is None else self.panel.size
            return () if is_noise else (Independent(AREA, size, self._prior("sd", WIDE_HALF_NORMAL), nodes),)
        field = Leroux if self.spatial == "leroux" else Intrinsic if is_noise or self.intrinsic else Bym2
        priors = self._prior("sd", field.sd_prior), self.priors.get("rho", field.rho_prior)
        return (field(self.graph.adjacency, *priors, nodes),)

    def levels(self) -> dict[str, Ints]:
        """Each area's region and patch. With one, or one for each area, there is nothing for a level to add."""
        found = {REGION: None if self.regions is None else self.regions.of_area, PATCH: self.patches}
        return {name: own for name, own in found.items() if own is not None and 0 < own.max() < len(own) - 1}

    @property
    def random_effects(self) -> tuple[Field | Independent | TimeEffect, ...]:
        """The terms that have an effect on nodes."""
        in_time = () if self.panel is None else self.panel.terms(self.graph, self.likelihood.unit, self.priors)
        if self._is_autoregressive:
            return in_time
        prior = self._prior("region", REGION_PRIOR)
        levels = (Independent(name, own.max() + 1, prior, own[self.areas]) for name, own in self.levels().items())
        return *self._main_effect(), *levels, *in_time

    @property
    def component_levels(self) -> tuple[Term, ...]:
        """A level for each connected component, as variable as the spatial effect.

        An intrinsic CAR sums to zero in each. With no level of its own, any difference in risk between the two banks
        of a river would be credited to an exposure, with an interval far too narrow.

        An autoregression needs none. Its regions' levels are here instead, since it can be split only beside columns.
        """
        if self._is_autoregressive:
            prior, guess = self._prior("region", REGION_PRIOR), self.likelihood.unit / 10
            indicators = {name: np.eye(own.max() + 1)[own[self.areas]] for name, own in self.levels().items()}
            return tuple(Penalised(name, columns, guess, prior) for name, columns in indicators.items())
        if self.graph is None or self.spatial == "leroux":
            return ()
        labels = self.graph.components
        sizes = np.bincount(labels)
        largest = [label for label in np.argsort(-sizes, kind="stable")[:MOST_COMPONENT_LEVELS] if sizes[label] > 1]
        if len(largest) < 2:
            return ()
        if self.panel is not None:
            # A dense column costs a split as much as all its nodes do.
            return (Independent(COMPONENT, len(sizes), SPATIAL_SD, labels[self.areas]),)
        return (Penalised(COMPONENT, (labels[:, None] == largest).astype(float), SPATIAL_SD),)
