"""What the engine asks of a term. A term has any of three kinds of part, and the algebra treats each its own way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distcar.arrays import Bools, Floats, Ints
from distcar.posterior.cholesky import Pattern
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude, Tensor, Values
from distcar.posterior.structures import Structure


@dataclass(frozen=True)
class Columns:
    """A few dense columns with a coefficient each: `matrix` is the term's own values, less `centres`, over `scales`.

    A coefficient that also sets a variance is not part of the Gaussian algebra; `held_by` names its hyperparameter.
    """

    matrix: Floats
    labels: tuple[str, ...]
    centres: Floats
    scales: Floats
    held_by: str | None = None


@dataclass(frozen=True)
class BlockPrior:
    """A precision matrix, as the values of its pattern, and its log-determinant within the constraints."""

    precision: Floats
    log_determinant: float


@dataclass(frozen=True)
class Block:
    """Many nodes with a sparse precision. `nodes` says which one each row takes; None means row i takes node i.

    Each row of `groups` marks a set of nodes that sums to zero. The sets are disjoint. In a model's only block, no
    link joins two of them, or any of several to other nodes.
    """

    pattern: Pattern
    groups: sparse.csr_array
    nodes: Ints | None
    prior: Callable[[Values], BlockPrior]

    @property
    def size(self) -> int:
        return self.pattern.size


@dataclass(frozen=True)
class SeparablePrior:
    """The precision is the Kronecker product of the two. `in_time` is dense."""

    in_time: Floats
    in_space: BlockPrior


@dataclass(frozen=True)
class Separable:
    """A block with a node for every area in every period, area by area. It need not be built to be solved.

    `linked` is the pattern of the precision in time. Without `total_over`, the structure's one group of areas (if any)
    sums to zero in each period, and the prior must leave next to nothing that is constant in time. With it, the only
    constraint is that all the cells of those periods sum to zero, and a constant map must be an eigenvector of the
    precision in space.
    """

    structure: Structure
    linked: Bools
    areas: Ints
    periods: Ints
    prior: Callable[[Values], SeparablePrior]
    total_over: Bools | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.structure.size, len(self.linked)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def nodes(self) -> Ints:
        return self.areas * self.shape[1] + self.periods

    def whole(self) -> Block:
        space, (areas, periods) = self.structure.pattern, self.shape
        pattern = Pattern(sparse.kron(space.matrix + space.matrix.T, sparse.csr_array(self.linked * 1.0), "csr"))
        (first_area, first_period), (second_area, second_period) = (
            np.divmod(side, periods) for side in pattern.entries
        )
        in_space = space.places(first_area, second_area)

        def prior(at: Values) -> BlockPrior:
            found = self.prior(at)
            values = found.in_space.precision[in_space] * found.in_time[first_period, second_period]
            free_areas = areas - (self.structure.groups.shape[0] if self.total_over is None else 0)
            return BlockPrior(values, free_areas * np.linalg.slogdet(found.in_time)[1] + self.log_determinant(found))

        if self.total_over is None:
            groups = sparse.kron(self.structure.groups, sparse.eye_array(periods), "csr")
        else:
            groups = np.tile(self.total_over, (1, areas)).astype(float)
        return Block(pattern, sparse.csr_array(groups), self.nodes, prior)

    def log_determinant(self, prior: SeparablePrior) -> float:
        """Of the precision within the constraints, in a basis that makes the precision in time the identity."""
        log_determinant = self.shape[1] * prior.in_space.log_determinant
        if self.total_over is not None:
            values, over = prior.in_space.precision, self.total_over.astype(float)
            eigenvalue = (2 * values.sum() - values[self.structure.pattern.diagonal].sum()) / self.shape[0]
            log_determinant += np.log(over @ np.linalg.solve(prior.in_time, over) / over.sum() / eigenvalue)
        return float(log_determinant)


@dataclass(frozen=True)
class Twin:
    """A term in PyMC: what it adds to each row, the coefficients of its `Columns`, and its effect on its nodes."""

    on_rows: Tensor
    coefficients: Tensor | None = None
    effect: Tensor | None = None


class Term:
    """Plain data, which can travel to a worker. `blocks` and `hyperparameters` are asked for once in a fit."""

    name: str

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        return ()

    def columns(self) -> Columns | None:
        return None

    def coefficient_sds(self, columns: Columns, unit: float, at: Values) -> Floats:
        """The prior sds of the coefficients of `columns`, which are independent with mean zero."""
        raise NotImplementedError

    def blocks(self) -> tuple[Block | Separable, ...]:
        """The term's effect is the sum of these, which have the same nodes, and of any independent part."""
        return ()

    def independent_variance(self, at: Values) -> Floats | float | None:
        """The variance of a part that each row has to itself, or None if there is no such part."""
        return None

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        raise NotImplementedError
