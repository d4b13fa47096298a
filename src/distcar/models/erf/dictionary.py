"""A dictionary of shapes of one variable (steps, hinges, S-curves, bumps), whose products are regression terms."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from distcar.arrays import Floats

Kind = Literal["line", "above", "below", "rise", "fall", "s-up", "s-down", "bump"]

# A step that is misplaced by a few areas leaves a bias, so the bins get finer as the data grow.
AREAS_PER_BIN = 12
FEWEST_BINS, MOST_BINS = 100, 2000
# Hinges and curves change little with their place, so a coarse grid will do. Skewed variables need knots in the tails.
HINGE_QUANTILES = np.r_[0.02, np.linspace(0.06, 0.94, 13), 0.98]
CENTRE_QUANTILES = np.linspace(0.05, 0.95, 11)
# In sds of the variable: from nearly a step to nearly a line or a parabola.
WIDTHS = (0.25, 0.6, 1.4)

# A mirror differs from its shape by a constant, so the two screen alike, but not in a product.
MIRRORS: dict[Kind, Kind] = {"above": "below", "s-up": "s-down"}
HINGES: tuple[Kind, ...] = ("rise", "fall")
CURVES: tuple[Kind, ...] = ("s-up", "bump")


class BasisFunction(NamedTuple):
    variable: int
    kind: Kind
    centre: float = 0.0
    width: float = 1.0

    def of(self, values: Floats) -> Floats:
        shifted = (values - self.centre) / self.width
        match self.kind:
            case "line":
                return shifted
            case "above" | "below":
                return ((shifted > 0) == (self.kind == "above")).astype(float)
            case "rise" | "fall":
                return np.maximum(shifted if self.kind == "rise" else -shifted, 0.0)
            case "s-up" | "s-down":
                return 1 + np.tanh(shifted if self.kind == "s-up" else -shifted)
        return np.exp(-(shifted**2) / 2)


# A product of shapes of different variables, in the variables' order.
Product = tuple[BasisFunction, ...]


@dataclass(frozen=True)
class Variable:
    """A variable's bins and shapes. `members` sums over the areas of each bin.

    The steps come first, one at each cut between bins; `table` holds every other shape's value in each bin.
    """

    members: sparse.csr_array
    bin_means: Floats
    shapes: list[BasisFunction]
    table: Floats
    families: list[slice]

    @classmethod
    def of(cls, index: int, values: Floats) -> "Variable":
        """`values` have mean 0 and sd 1."""
        distinct = np.unique(values)
        cuts = (distinct[:-1] + distinct[1:]) / 2
        count = int(np.clip(len(values) // AREAS_PER_BIN, FEWEST_BINS, MOST_BINS))
        if len(cuts) >= count:
            after = np.searchsorted(distinct, np.quantile(values, np.arange(1, count) / count), side="right")
            cuts = cuts[np.unique(np.minimum(after, len(cuts))) - 1]
        bins = np.searchsorted(cuts, values)
        members = sparse.csr_array((np.ones(len(values)), (bins, np.arange(len(values)))))
        bin_means = members @ values / np.bincount(bins)

        families = [[BasisFunction(index, "above", cut) for cut in cuts], [BasisFunction(index, "line")]]
        if len(distinct) > 3:
            knots, centres = (np.unique(np.quantile(values, at)) for at in (HINGE_QUANTILES, CENTRE_QUANTILES))
            families.append([BasisFunction(index, kind, knot) for kind in HINGES for knot in knots])
            families.append([BasisFunction(index, k, at, width) for k in CURVES for at in centres for width in WIDTHS])
        shapes = [shape for family in families for shape in family]
        ends = np.cumsum([0, *map(len, families)])
        table = np.column_stack([shape.of(bin_means) for shape in shapes[len(cuts) :]])
        return cls(members, bin_means, shapes, table, [slice(*pair) for pair in pairwise(np.unique(ends))])

    def sums(self, binned: Floats, *, squared: bool = False) -> Floats:
        """Each shape, or its square, summed against weights that are given by bin on the last axis."""
        flat = binned.reshape(-1, binned.shape[-1])
        steps = np.cumsum(flat[:, :0:-1], axis=1)[:, ::-1]
        others = flat @ (self.table**2 if squared else self.table)
        return np.concatenate([steps, others], axis=1).reshape(*binned.shape[:-1], -1)


def evaluate(terms: list[Product], variables: Floats) -> Floats:
    """A column for each term; the empty term is 1. `variables` has a row for each variable."""
    shapes = {shape: shape.of(variables[shape.variable]) for shape in {shape for term in terms for shape in term}}
    rows = np.ones((len(terms), variables.shape[1]))
    for row, term in zip(rows, terms, strict=True):
        for shape in term:
            row *= shapes[shape]
    return np.ascontiguousarray(rows.T)
