"""One simulated data set on a map."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay
from scipy.spatial.distance import pdist, squareform

from distcar.arrays import Floats
from distcar.errors import InputError
from distcar.evaluation.simulation.scenarios import Scenario
from distcar.graph import Graph
from distcar.posterior.cholesky import Factor
from distcar.posterior.structures import LerouxStructure, structure_of

PAPER_AREAS = 3066
FEWEST_AREAS, MOST_AREAS = 100, 8000
# The paper leaves the scale of m + phi open.
RISK_SD = 0.2
LEROUX_RHO = 0.95
# The paper's distances, in units of its 5th percentile of the distances between areas, 4.45 km.
EXPOSURE_RANGE = -1 / np.log(0.75)
CONFOUNDER_RANGE = 5 / 4.45

EXPOSURES = ("independent", "spatial")
CONFOUNDERS = tuple(f"z{number}" for number in range(1, 9))


@dataclass(frozen=True, eq=False)
class Map:
    """The Gaussian processes are drawn exactly, from dense factors that each worker makes once."""

    positions: Floats
    graph: Graph

    def __post_init__(self) -> None:
        if not FEWEST_AREAS <= len(self.positions) <= MOST_AREAS:
            raise InputError(
                f"The map has {len(self.positions):,} areas, and the study takes {FEWEST_AREAS} to {MOST_AREAS:,}."
            )

    @classmethod
    def invented(cls, areas: int = PAPER_AREAS) -> "Map":
        """Two cities in a belt of towns, as in central Scotland, with the neighbours of a triangulation."""
        random = np.random.default_rng(areas)
        place = random.choice(3, size=areas, p=[0.4, 0.22, 0.38])
        centres, spreads = np.array([[0, 0], [65, 5], [28, 2]]), np.array([[6, 4], [4, 3], [25, 9]])
        positions = centres[place] + spreads[place] * random.standard_normal((areas, 2))
        corners = Delaunay(positions).simplices
        return cls(positions, Graph.from_links(areas, corners.ravel(), np.roll(corners, 1, axis=1).ravel()))

    @cached_property
    def roots(self) -> tuple[Floats, Floats]:
        """Cholesky factors of the exposure's exponential correlation and the confounders' spherical one."""
        distances = pdist(self.positions)
        distances /= np.quantile(distances, 0.05)
        within = np.minimum(distances / CONFOUNDER_RANGE, 1)
        exposure, confounder = (
            np.linalg.cholesky(squareform(correlation) + (1 + 1e-8) * np.eye(len(self.positions)))
            for correlation in (np.exp(-distances / EXPOSURE_RANGE), 1 - 1.5 * within + 0.5 * within**3)
        )
        return exposure, confounder

    @cached_property
    def leroux(self) -> Factor:
        structure = structure_of(LerouxStructure, self.graph.adjacency)
        return structure.pattern.factor(structure.precision(1.0, np.log(LEROUX_RHO / (1 - LEROUX_RHO)))[0])


def generate(scenario: Scenario, area_map: Map, seed: tuple[int, ...]) -> pd.DataFrame:
    """The columns `cases`, `expected`, the two exposures and the eight confounders."""
    random, size = np.random.default_rng(seed), len(area_map.positions)
    exposure_root, confounder_root = area_map.roots
    columns = np.column_stack([random.standard_normal((size, 4)), confounder_root @ random.standard_normal((size, 4))])
    z = {number: _on_unit_interval(column) for number, column in enumerate(columns.T, start=1)}

    exposures: list[Floats] = [random.standard_normal(size), exposure_root @ random.standard_normal(size)]
    if scenario.drivers is not None:
        share = scenario.dependence
        exposures = [
            _with_variance(driver(z), share) + _with_variance(own, 1 - share)
            for driver, own in zip(scenario.drivers, exposures, strict=True)
        ]
    exposures = [_on_unit_interval(exposure) for exposure in exposures]

    spatial_effect = area_map.leroux.colour(random.standard_normal((size, 1)))[:, 0]
    log_risk = _with_variance(scenario.confounding(z), scenario.controlled * RISK_SD**2)
    log_risk += _with_variance(spatial_effect, (1 - scenario.controlled) * RISK_SD**2)
    log_risk += sum(scenario.erf(exposure) - scenario.erf(exposure).mean() for exposure in exposures)
    expected = random.uniform(*scenario.expected, size)
    counts = {"cases": random.poisson(expected * np.exp(log_risk)), "expected": expected}
    return pd.DataFrame(counts | dict(zip((*EXPOSURES, *CONFOUNDERS), (*exposures, *z.values()), strict=True)))


def _on_unit_interval(values: Floats) -> Floats:
    return (values - values.min()) / np.ptp(values)


def _with_variance(values: Floats, variance: float) -> Floats:
    return (values - values.mean()) / values.std() * np.sqrt(variance)
