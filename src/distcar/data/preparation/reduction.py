"""Fewer features: principal components of named groups, and dropping near-duplicates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.errors import InputError

VARIANCE_KEPT = 0.95


@storable("principal-components")
@dataclass(frozen=True, eq=False)
class Components:
    """The leading principal components of standardised columns. `explained` is each one's share of the variance."""

    group: str
    columns: tuple[str, ...]
    mean: Floats
    sd: Floats
    loadings: Floats
    explained: Floats

    @classmethod
    def fit(cls, group: str, columns: Sequence[str], values: Floats, variance: float = VARIANCE_KEPT) -> "Components":
        mean, sd = values.mean(axis=0), values.std(axis=0)
        scores = (values - mean) / sd
        eigenvalues, vectors = np.linalg.eigh(np.einsum("ij,ik->jk", scores, scores))
        explained = eigenvalues[::-1] / eigenvalues.sum()
        count = int(np.searchsorted(np.cumsum(explained), variance - 1e-12)) + 1
        loadings = vectors[:, ::-1][:, :count]
        # A component's sign is arbitrary: make its largest loading positive.
        largest = loadings[np.abs(loadings).round(9).argmax(axis=0), np.arange(loadings.shape[1])]
        return cls(group, tuple(columns), mean, sd, loadings * np.sign(largest), explained[:count])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.group}_pc{number}" for number in range(1, len(self.explained) + 1))

    @property
    def note(self) -> str:
        return (
            f"Replaced the {len(self.columns)} columns of '{self.group}' by {', '.join(self.names)}, "
            f"with {self.explained.sum():.1%} of their variance."
        )

    def transform(self, values: Floats) -> Floats:
        return np.einsum("ij,jk->ik", (values - self.mean) / self.sd, self.loadings)


def parse_groups(groups: Sequence[str]) -> dict[str, list[str]]:
    """Read groups written `name=a+b+c`."""
    parsed: dict[str, list[str]] = {}
    for group in groups:
        name, _, members = (part.strip() for part in group.partition("="))
        columns = [column.strip() for column in members.split("+")]
        if not name or len(columns) < 2 or not all(columns):
            raise InputError(f"Write a PCA group as a name and two or more columns, like health=a+b+c; got '{group}'.")
        if name in parsed:
            raise InputError(f"Two PCA groups are named '{name}'. Give each its own name.")
        parsed[name] = columns
    return parsed


def near_duplicates(names: Sequence[str], values: Floats, max_correlation: float) -> dict[str, str]:
    """The columns to drop, each with a note: those correlated beyond the limit with an earlier one that is kept."""
    if not 0 < max_correlation < 1:
        raise InputError(f"--max-correlation must be between 0 and 1; got {max_correlation}.")
    scores = (values - values.mean(axis=0)) / values.std(axis=0)
    correlation = np.einsum("ij,ik->jk", scores, scores) / len(scores)
    kept: list[int] = []
    dropped = {}
    for column, name in enumerate(names):
        twin = kept[np.abs(correlation[column, kept]).argmax()] if kept else None
        if twin is None or abs(correlation[column, twin]) <= max_correlation:
            kept.append(column)
        else:
            dropped[name] = (
                f"Left out '{name}': its correlation with '{names[twin]}' is {correlation[column, twin]:.3f}."
            )
    return dropped
