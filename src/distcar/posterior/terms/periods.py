"""Effects that change over periods: a trend of the whole map, and each area's departure from it.

The twins build each effect from its innovations, so they share no algebra with the sparse engine.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import expit

from distcar.arrays import Bools, Floats, Ints
from distcar.caching import cached_property
from distcar.posterior.cholesky import Pattern
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude, Tensor, Values, correlation, standard_deviation
from distcar.posterior.priors import GAMMA_PRECISION, SMALL_PC, UNIFORM
from distcar.posterior.structures import InteractionStructure, LerouxStructure, Structure, structure_of
from distcar.posterior.terms.base import Block, BlockPrior, Separable, SeparablePrior, Term, Twin
from distcar.posterior.terms.fields import RHO, SPATIAL_SD
from distcar.spec.priors import Prior

PERIOD, PERIOD_SD, PERIOD_RHO = "period", "period_sd", "period_rho"
INTERACTION, INTERACTION_SD, INTERACTION_RHO = "interaction", "interaction_sd", "interaction_rho"

# An interaction's mean over time gets this share of its variance, in place of a constraint for each area.
MEAN_VARIANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Timeline:
    """`times` are the periods' positions, in steps. `observed` marks those that have any data.

    Effects are centred and scaled on the observed periods, so asking for a forecast changes nothing else.
    """

    times: Floats
    observed: Bools
    of_row: Ints

    def __len__(self) -> int:
        return len(self.times)

    def _centred(self, root: Floats) -> Floats:
        return root - root[self.observed].mean(axis=0)

    @cached_property
    def noise_root(self) -> Floats:
        """R such that R times standard normals is independent noise, less its mean."""
        return self._centred(np.eye(len(self)))

    @cached_property
    def walk_root(self) -> Floats:
        """The same for a first-order random walk, whose variances have a geometric mean of one."""
        root = self._centred(np.tri(len(self), len(self) - 1, -1) * np.sqrt(np.diff(self.times)))
        return root / np.exp(np.mean(np.log(np.sum(root[self.observed] ** 2, axis=1))) / 2)


@dataclass(frozen=True)
class Trend(Term):
    """One effect for each period: sd (sqrt(rho) random walk + sqrt(1 - rho) independent noise), as BYM2 is in space."""

    name = PERIOD

    timeline: Timeline
    sd_prior: Prior = SMALL_PC
    rho_prior: Prior = UNIFORM

    @property
    def nodes(self) -> Ints:
        return self.timeline.of_row

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        return standard_deviation(PERIOD_SD, self.sd_prior, magnitude), correlation(PERIOD_RHO, self.rho_prior)

    def blocks(self) -> tuple[Block, ...]:
        line = self.timeline
        pattern = Pattern(sparse.csr_array(np.ones((len(line), len(line)))))
        walk, noise, entries = line.walk_root @ line.walk_root.T, line.noise_root @ line.noise_root.T, pattern.entries

        def prior(at: Values) -> BlockPrior:
            # The added constant makes the covariance invertible, and the constraint takes it out again.
            variance = math.exp(2 * at[PERIOD_SD])
            covariance = variance * (expit(at[PERIOD_RHO]) * walk + expit(-at[PERIOD_RHO]) * noise + 1.0)
            log_determinant = math.log(variance * line.observed.sum()) - np.linalg.slogdet(covariance)[1]
            return BlockPrior(np.linalg.inv(covariance)[entries], log_determinant)

        return (Block(pattern, sparse.csr_array(line.observed[None, :].astype(float)), line.of_row, prior),)

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        from distcar.posterior.symbolic import pm, pt, standard_normal

        line, rho = self.timeline, pm.math.sigmoid(at[PERIOD_RHO])
        walk, noise = (pt.dot(root, standard_normal(root.shape[1])) for root in (line.walk_root, line.noise_root))
        effect = pt.exp(at[PERIOD_SD]) * (pt.sqrt(rho) * walk + pt.sqrt(1 - rho) * noise)
        return Twin(effect[line.of_row], effect=effect)


@dataclass(frozen=True)
class _OnCells(Term):
    """An effect for every area in every period. Node `area * periods + period` is that cell, whether or not it has a
    row. With no links in `adjacency`, areas are independent."""

    name = INTERACTION

    adjacency: sparse.csr_array
    areas: Ints
    timeline: Timeline

    @property
    def nodes(self) -> Ints:
        return self.areas * len(self.timeline) + self.timeline.of_row

    def _twin_of(self, cells: Tensor) -> Twin:
        return Twin(cells.ravel()[self.nodes], effect=cells.ravel())


@dataclass(frozen=True)
class Interaction(_OnCells):
    """Knorr-Held's (2000) departures from the main effects: an intrinsic CAR by a random walk or by independent noise.

    Type 2 is a walk with no links, type 3 noise with links, and type 4 a walk with links. With a
    `rho_prior` the CAR is Leroux's, which runs from no use of the links at 0 to the intrinsic CAR at 1.
    """

    walks: bool = True
    sd_prior: Prior = SMALL_PC
    rho_prior: Prior | None = None

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        sd = standard_deviation(INTERACTION_SD, self.sd_prior, magnitude, magnitude.spread / 5)
        if self.rho_prior is None:
            return (sd,)
        return sd, correlation(INTERACTION_RHO, self.rho_prior)

    @property
    def _structure(self) -> Structure:
        return structure_of(InteractionStructure if self.rho_prior is None else LerouxStructure, self.adjacency)

    @property
    def _time_root(self) -> Floats:
        line = self.timeline
        root = line.walk_root if self.walks else line.noise_root
        return np.column_stack([root, np.full(len(line), math.sqrt(MEAN_VARIANCE))])

    def blocks(self) -> tuple[Separable, ...]:
        structure, root = self._structure, self._time_root
        in_time = np.linalg.inv(root @ root.T)

        def prior(at: Values) -> SeparablePrior:
            in_space = structure.precision(
                math.exp(at[INTERACTION_SD]), at[INTERACTION_RHO] if self.rho_prior else math.inf
            )
            return SeparablePrior(in_time, BlockPrior(*in_space))

        linked = np.ones_like(in_time, dtype=bool)
        return (Separable(structure, linked, self.areas, self.timeline.of_row, prior),)

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        from distcar.posterior.symbolic import add_log_density, pm, pt, tabulated, unique

        structure, root = self._structure, self._time_root
        links, free = (
            sparse.triu(self.adjacency, 1).tocoo(),
            pm.Flat(unique("free"), shape=(structure.size, root.shape[1])),
        )
        centred = structure.groups.sum(axis=0)
        means = pt.dot(centred, free) / max(centred.sum(), 1)
        fields = free - centred[:, None] * means
        steps = (fields[links.row] - fields[links.col]) ** 2
        if isinstance(structure, InteractionStructure):
            energy = (structure.scales[links.row, None] * steps).sum()
            energy += ((structure.ridges + (structure.degrees == 0))[:, None] * fields**2).sum()
        else:
            logit, rho = at[INTERACTION_RHO], pm.math.sigmoid(at[INTERACTION_RHO])
            energy = rho * steps.sum() + (1 - rho) * (fields**2).sum()
            energy -= root.shape[1] * tabulated(lambda x: structure.precision(1.0, x)[1], structure.logit_limit, logit)
        add_log_density(-(energy + centred.sum() * (means**2).sum()) / 2)
        return self._twin_of(pt.exp(at[INTERACTION_SD]) * pt.dot(fields, root.T))


@dataclass(frozen=True)
class Autoregressive(_OnCells):
    """Rushworth, Lee and Mitchell (2014): each period's map is period_rho times the last, plus a Leroux field.

    The first period is a Leroux field alone. Across a gap, the steps between are integrated out. The cells of the
    observed periods sum to zero.
    """

    sd_prior: Prior = GAMMA_PRECISION
    rho_prior: Prior = UNIFORM
    period_rho_prior: Prior = UNIFORM

    @property
    def _structure(self) -> Structure:
        return structure_of(LerouxStructure if self.adjacency.nnz else InteractionStructure, self.adjacency)

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        in_space = (correlation(RHO, self.rho_prior),) if self.adjacency.nnz else ()
        in_time = correlation(PERIOD_RHO, self.period_rho_prior)
        return standard_deviation(SPATIAL_SD, self.sd_prior, magnitude), *in_space, in_time

    def _in_space(self, structure: Structure, log_sd: float, logit_rho: float) -> BlockPrior:
        """With no sum to zero in one period: the map's mean is the national trend."""
        values, log_determinant = structure.precision(math.exp(log_sd), logit_rho)
        if self.adjacency.nnz:
            log_determinant += math.log(expit(-logit_rho)) - 2 * log_sd
        return BlockPrior(values, log_determinant)

    def blocks(self) -> tuple[Separable, ...]:
        structure, line = self._structure, self.timeline
        gaps, steps = np.diff(line.times), np.arange(len(line))

        def prior(at: Values) -> SeparablePrior:
            log_rho = math.log(expit(at[PERIOD_RHO]))
            innovations = np.eye(len(line)) - np.diag(np.exp(gaps * log_rho), -1)
            variances = np.append(1.0, np.expm1(2 * gaps * log_rho) / math.expm1(2 * log_rho))
            in_space = self._in_space(structure, at[SPATIAL_SD], at.get(RHO, math.inf))
            return SeparablePrior(innovations.T / variances @ innovations, in_space)

        linked = np.abs(steps[:, None] - steps) <= 1
        return (Separable(structure, linked, self.areas, line.of_row, prior, line.observed),)

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        from distcar.posterior.symbolic import add_log_density, pm, pt, tabulated, unique

        structure, gaps, seen = self._structure, np.diff(self.timeline.times), self.timeline.observed.astype(float)
        free, carried = pm.Flat(unique("free"), shape=(structure.size, len(seen))), pm.math.sigmoid(at[PERIOD_RHO])
        total = pt.dot(free, seen).sum() / (structure.size * seen.sum())
        maps = free - total * seen
        variances = pt.concatenate([pt.ones(1), (1 - carried ** (2 * gaps)) / (1 - carried**2)])
        fresh = pt.concatenate([maps[:, :1], maps[:, 1:] - carried**gaps * maps[:, :-1]], axis=1) / pt.sqrt(variances)
        energy = (fresh**2).sum()
        if self.adjacency.nnz:
            links, rho = sparse.triu(self.adjacency, 1).tocoo(), pm.math.sigmoid(at[RHO])
            energy = rho * ((fresh[links.row] - fresh[links.col]) ** 2).sum() + (1 - rho) * energy + pt.log(1 - rho)
            in_space = partial(self._in_space, structure, 0.0)
            energy -= len(seen) * tabulated(lambda x: in_space(x).log_determinant, structure.logit_limit, at[RHO])
        # Conditioning on the total divides the density by the total's own, which needs each innovation's reach.
        lags = self.timeline.times[:, None] - self.timeline.times
        reach = pt.dot(seen, (lags >= 0) * carried ** np.abs(lags))
        energy += structure.size * (pt.log(variances).sum() + seen.sum() * total**2) - pt.log(
            pt.dot(reach**2, variances)
        )
        add_log_density(-energy / 2)
        return self._twin_of(pt.exp(at[SPATIAL_SD]) * maps)
