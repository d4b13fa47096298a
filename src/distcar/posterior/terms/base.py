"""What the engine asks of a term. A term has any of three kinds of part, and the algebra treats each its own way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from scipy import sparse

from distcar.arrays import Floats, Ints
from distcar.posterior.cholesky import Pattern
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude, Tensor, Values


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

    Each row of `groups` marks a set of nodes that sums to zero. The sets are disjoint, and no link joins two of them.
    """

    pattern: Pattern
    groups: sparse.csr_array
    nodes: Ints | None
    prior: Callable[[Values], BlockPrior]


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

    def blocks(self) -> tuple[Block, ...]:
        """The term's effect is the sum of these, which have the same nodes, and of any independent part."""
        return ()

    def independent_variance(self, at: Values) -> float | None:
        """The variance of a part that each row has to itself, or None if there is no such part."""
        return None

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        raise NotImplementedError
