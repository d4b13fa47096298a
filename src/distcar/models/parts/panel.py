"""Rows that are areas by periods, and the terms that say how the areas change."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distcar.arrays import Ints
from distcar.data.assembly.periods import Periods
from distcar.data.assembly.study import Study
from distcar.errors import InputError
from distcar.graph import Graph
from distcar.posterior.likelihoods import Likelihood
from distcar.posterior.priors import GAMMA_PRECISION, SMALL_PC, UNIFORM
from distcar.posterior.terms import Autoregressive, Independent, Interaction, Timeline, Trend
from distcar.posterior.terms.periods import INTERACTION
from distcar.spec.base import SpaceTime
from distcar.spec.priors import Prior

TimeEffect = Autoregressive | Trend | Interaction | Independent

# For `erf` and `predict`. docs/space-time.md has the evidence for this, and for the default of `estimate`.
DEFAULT_SPACE_TIME: SpaceTime = "type-4"
# What each interaction comes to when no two areas are neighbours.
_WITHOUT_PLACES: dict[SpaceTime, SpaceTime] = {"type-3": "type-1", "type-4": "type-2", "mixed": "type-2"}


@dataclass(frozen=True, eq=False)
class Panel:
    """`areas` says which of `size` areas each row is about."""

    size: int
    areas: Ints
    periods: Periods
    timeline: Timeline
    model: SpaceTime

    def terms(self, graph: Graph | None, unit: float, priors: Mapping[str, Prior]) -> tuple[TimeEffect, ...]:
        """All but Knorr-Held's main effect of areas. Default priors are scaled to the `unit`."""
        linked = graph is not None and self.model != "type-2"
        links = graph.adjacency if graph is not None and linked else sparse.csr_array((self.size, self.size))
        in_time = priors.get("period_rho", UNIFORM)
        if self.model == "ar1":
            sd = priors.get("sd", GAMMA_PRECISION.in_units_of(unit))
            return (Autoregressive(links, self.areas, self.timeline, sd, priors.get("rho", UNIFORM), in_time),)
        trend = Trend(self.timeline, priors.get("period", SMALL_PC.in_units_of(unit)), in_time)
        sd = priors.get("interaction", SMALL_PC.in_units_of(unit))
        if self.model == "additive":
            return (trend,)
        if self.model == "type-1":
            return trend, Independent(INTERACTION, len(self.areas), sd)
        return trend, Interaction(
            links,
            self.areas,
            self.timeline,
            self.model != "type-3",
            sd,
            UNIFORM if self.model == "mixed" and links.nnz else None,
        )


def read_panel(
    study: Study, likelihood: Likelihood, asked: SpaceTime | None, default: SpaceTime, *, has_places: bool
) -> tuple[Panel | None, list[str]]:
    """None if there is only one period. The notes say where the model is not the one that was asked for."""
    periods = study.periods
    if periods is None:
        return None, []
    if len(periods) == 1:
        return None, [f"'{periods.column}' has only one period, {periods.names[0]}, so the model has no part for time."]
    observed = np.bincount(periods.of_row, likelihood.informative, len(periods)) > 0
    if observed.sum() < 2:
        raise InputError(
            f"The outcome has values in only one period of '{periods.column}', {periods.names[observed][0]}, which "
            f"says nothing of change over time. Keep that period alone, with --where {periods.column}="
            f"{periods.names[observed][0]}."
        )
    model, reasons = asked or default, []
    if not has_places and model in _WITHOUT_PLACES:
        model = _WITHOUT_PLACES[model]
        reasons.append("no places were given")
    if model == "type-1" and likelihood.has_free_noise:
        model = "additive"
        reasons.append("an independent effect on each row cannot be told from the noise of a measurement")
    note = f"The space-time model is {model} and not {asked}, since {' and '.join(reasons)}."
    timeline = Timeline(periods.times, observed, periods.of_row)
    return Panel(len(study.geography), study.areas, periods, timeline, model), [note] * bool(asked and reasons)
