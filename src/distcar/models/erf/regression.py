"""Least squares with spatially correlated errors, for trying many columns quickly."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from distcar.arrays import Bools, Floats, Ints

# A column with less than this share of its sum of squares left is a combination of the others.
COLLINEAR = 1e-7
# The shares of the neighbours' mean that are tried. All of it would take the intercept away.
SHARES = np.linspace(0, 0.98, 50)
# A new filter means a new fit, which one step of the shares is not worth.
WORTH_A_REFIT = 0.03


class Response:
    """A weighted regression whose residuals are spatially correlated.

    Every column is weighted, then has a share of its neighbours' mean taken off, which leaves nearly independent
    errors. Without that, any smooth confounder would seem to predict any smooth response. In a panel, `areas` says
    which area each row is about, and a share of the area's own mean over the periods is taken off too.
    """

    def __init__(
        self, values: Floats, weights: Floats, forced: Floats, lag: sparse.csr_array, areas: Ints | None = None
    ) -> None:
        self.values, self.weights, self.forced = values, weights, forced
        self._roots, self._lag = np.sqrt(weights), lag
        self.freedom = np.count_nonzero(weights) - forced.shape[1]
        self.filter = sparse.diags_array(self._roots, format="csr")
        self._shares, self._members = np.zeros(2), None
        if areas is not None:
            live = np.flatnonzero(weights)
            members = sparse.csr_array((np.ones(len(live)), (areas[live], live)), (areas.max() + 1, len(weights)))
            self._members = sparse.csr_array(members / np.sqrt(np.maximum(members.sum(axis=1), 1))[:, None])
        self.update(np.empty((len(values), 0)))

    def gram(self, columns: Floats) -> Floats:
        """Cross-products of the filtered forced columns, these columns and the response."""
        filtered = self.filter @ np.column_stack([self.forced, columns, self.values])
        return filtered.T @ filtered

    def update(self, columns: Floats) -> None:
        """Fit these columns, and take off the share of the neighbours' mean that leaves neighbours uncorrelated."""
        self._fit(columns)
        own = self._roots * self.residual
        once = self._lag @ own
        twice = self._lag @ once
        correlation = own @ once - SHARES * (own @ twice + once @ once) + SHARES**2 * (once @ twice)
        share = SHARES[np.argmax(correlation <= 0)] if (correlation <= 0).any() else SHARES[-1]
        lasting = self._lasting_share(own - share * once)
        if np.abs([share, lasting] - self._shares).max() > WORTH_A_REFIT:
            self._shares = np.array([share, lasting])
            self.filter = sparse.csr_array((sparse.eye_array(len(own)) - share * self._lag) * self._roots)
            if self._members is not None:
                members, in_space = aslinearoperator(self._members), aslinearoperator(self.filter)
                self.filter = in_space - lasting * (members.T @ members @ in_space)
            self._fit(columns)

    def _lasting_share(self, residual: Floats) -> float:
        """Of an area's mean, that leaves its rows uncorrelated, as in a regression with random effects."""
        if self._members is None:
            return 0.0
        between, areas = np.sum((self._members @ residual) ** 2), np.count_nonzero(self._members.sum(axis=1))
        within = max(residual @ residual - between, 0.0) / max(self._members.nnz - areas, 1)
        return float(np.clip(1 - np.sqrt(within * areas / max(between, 1e-300)), 0.0, SHARES[-1]))

    def _fit(self, columns: Floats) -> None:
        gram = self.gram(columns)
        ridge = np.diag(1e-10 * np.diag(gram)[:-1] + 1e-12)
        self.slopes = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
        forced = self.forced.shape[1]
        self.residual = self.values - self.forced @ self.slopes[:forced] - columns @ self.slopes[forced:]
        self.innovation = self.filter @ self.residual
        self.variance = max(self.innovation @ self.innovation / (self.freedom - columns.shape[1]), 1e-12)
        # A response that never changes has only one row's worth of evidence in each area, whatever the filter.
        self.repeats = 1.0
        if self._members is not None:
            means = (self._members @ self.innovation)[self._members.sum(axis=1) > 0]
            self.repeats = max(np.mean(means**2) / self.variance, 1.0)
        self.variance *= self.repeats
        self.score = self.filter.T @ self.innovation


class Stepwise:
    """One response's cross-products under the sweep operator, which moves a column into or out of a regression."""

    def __init__(self, gram: Floats, response: Response, chosen: int) -> None:
        forced = response.forced.shape[1]
        inner = gram[:forced, :forced] + np.diag(1e-10 * np.diag(gram)[:forced] + 1e-12)
        self._table = gram[forced:, forced:] - gram[forced:, :forced] @ np.linalg.solve(inner, gram[:forced, forced:])
        self._sizes = np.diag(gram)[forced:-1] + 1e-12
        self._table[np.diag_indices(len(self._sizes))] += 1e-10 * self._sizes
        self._freedom, self._least = response.freedom, 1e-10 * gram[-1, -1] + 1e-300
        self._repeats = response.repeats
        for index in range(chosen):
            self.toggle(index)

    def toggle(self, index: int) -> None:
        pivot = self._table[index, index]
        column = self._table[index].copy()
        self._table -= np.outer(column, column / pivot)
        self._table[index] = self._table[:, index] = column / abs(pivot)
        self._table[index, index] = -1 / pivot
        self._freedom -= int(np.sign(pivot))

    def distinct(self) -> Bools:
        return np.diag(self._table)[:-1] > COLLINEAR * self._sizes

    def evidence(self) -> Floats:
        """Each column's squared t statistic: on entering, or as it stands if it is in."""
        variance = self._repeats * max(self._table[-1, -1], self._least) / self._freedom
        return self._table[-1, :-1] ** 2 / np.maximum(np.abs(np.diag(self._table)[:-1]), 1e-300) / variance


def standardised(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    sds = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
    return centred / np.where(sds > 0, sds, 1.0)
