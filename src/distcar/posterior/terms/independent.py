"""Effects that are independent of each other: one for each row, area or region."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distcar.arrays import Ints
from distcar.posterior.cholesky import Pattern
from distcar.posterior.hyperparameters import Hyperparameter, Magnitude, Tensor, Values, standard_deviation
from distcar.posterior.terms.base import Block, BlockPrior, Term, Twin
from distcar.spec.priors import Prior


@dataclass(frozen=True)
class Independent(Term):
    """N(0, sd^2) on each of `size` nodes. Without `nodes`, each row is a node.

    `sd` is known, or is given its prior, or is the name of another term's hyperparameter.
    """

    name: str
    size: int
    sd: float | Prior | str
    nodes: Ints | None = None

    def hyperparameters(self, magnitude: Magnitude) -> tuple[Hyperparameter, ...]:
        return (standard_deviation(f"{self.name}_sd", self.sd, magnitude),) if isinstance(self.sd, Prior) else ()

    def _log_sd(self, at: Values) -> float:
        if isinstance(self.sd, Prior | str):
            return at[self.sd if isinstance(self.sd, str) else f"{self.name}_sd"]
        return math.log(self.sd) if self.sd else -math.inf

    def _variance(self, at: Values) -> float:
        return math.exp(2 * self._log_sd(at))

    def blocks(self) -> tuple[Block, ...]:
        return () if self.nodes is None else (independent_block(self.size, self.nodes, self._variance),)

    def independent_variance(self, at: Values) -> float | None:
        return self._variance(at) if self.nodes is None else None

    def twin(self, at: Mapping[str, Tensor], unit: float) -> Twin:
        from distcar.posterior.symbolic import pt, standard_normal

        effect = pt.exp(self._log_sd(at)) * standard_normal(self.size)
        return Twin(effect if self.nodes is None else effect[self.nodes], effect=effect)


def independent_block(size: int, nodes: Ints, variance: Callable[[Values], float]) -> Block:
    def prior(at: Values) -> BlockPrior:
        return BlockPrior(np.full(size, 1 / variance(at)), -size * math.log(variance(at)))

    return Block(Pattern(sparse.csr_array((size, size))), sparse.csr_array((0, size)), nodes, prior)
