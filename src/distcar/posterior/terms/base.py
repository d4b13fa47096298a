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

    Each row of `groups` marks a set of nodes that sums to zero. The sets are disjoint, and in a model's only block no
    link joins two of them.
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

    `groups` marks at most one set of areas, which sums to zero in each period. `linked` is the pattern of the precision
    in time. A block that `is_centred` has next to no part that is constant in time.
    """

    structure: Structure
    groups: sparse.csr_array
    linked: Bools
    areas: Ints
    periods: Ints
    prior: Callable[[Values], SeparablePrior]
    is_centred: bool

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
            log_determinant = (areas - self.groups.shape[0]) * np.linalg.slogdet(found.in_time)[1]
            return BlockPrior(
                found.in_space.precision[in_space] * found.in_time[first_period, second_period],
                log_determinant + periods * found.in_space.log_determinant,
            )

        return Block(
            pattern, sparse.csr_array(sparse.kron(self.groups, sparse.eye_array(periods), "csr")), self.nodes, prior
        )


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
