"""Double selection: the functions of the confounders that predict the outcome or an exposure.

An effect is biased only by what a model misses in both (Belloni, Chernozhukov and Hansen, 2014), so one stepwise
search scores each candidate by its evidence in all the responses together. Candidates are products of up to three
shapes, grown from the terms already chosen as in Friedman's MARS. A round screens them all on binned data, then
fits the few hundred best exactly.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.models.erf.shapes import MIRRORS, Shape, Term, Variable, evaluate

MOST_FACTORS = 3
MOST_TERMS = 120
AREAS_PER_TERM = 15
MOST_ROUNDS = 25
TERMS_PER_ROUND = 12
SCREENED_PRODUCTS = 70
MOST_PARENTS = 160
# Up to this many variables, every product of two is tried as the start of a product of three.
FEW_VARIABLES = 10
# A term that rests on fewer areas than this would fit their noise.
FEWEST_AREAS = 8
COLLINEAR = 1e-7


@storable("erf-selection")
@dataclass(frozen=True)
class Selection:
    """`columns` are the chosen terms, standardised, and `uses` the confounders in each (-1 for an index of them all).

    The rest have a column for each response: what the confounders predict of it, and its residual less the
    neighbours' share. `complete` is False if the search was stopped by a limit while it was still finding terms.
    """

    columns: Floats
    uses: tuple[tuple[int, ...], ...]
    fitted: Floats
    innovations: Floats
    complete: bool


class _Response:
    """A weighted regression whose residuals are spatially correlated.

    Every column is weighted, then has a share of its neighbours' mean taken off, which leaves nearly independent
    errors. Without that, any smooth confounder would seem to predict any smooth response.
    """

    def __init__(self, values: Floats, weights: Floats, forced: Floats, lag: sparse.csr_array) -> None:
        self.values, self.weights, self.forced = values, weights, forced
        self._roots, self._lag = np.sqrt(weights), lag
        self.freedom = np.count_nonzero(weights) - forced.shape[1]
        self._filter = sparse.diags_array(self._roots, format="csr")
        self.refit(np.empty((len(values), 0)))

    def gram(self, columns: Floats) -> Floats:
        """Cross-products of the filtered forced columns, these columns and the response."""
        filtered = self._filter @ np.column_stack([self.forced, columns, self.values])
        return filtered.T @ filtered

    def refit(self, columns: Floats) -> None:
        gram = self.gram(columns)
        ridge = np.diag(1e-10 * np.diag(gram)[:-1] + 1e-12)
        self.slopes = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
        self.residual = self.values - np.column_stack([self.forced, columns]) @ self.slopes
        self.innovation = self._filter @ self.residual
        self.variance = max(self.innovation @ self.innovation / (self.freedom - columns.shape[1]), 1e-12)
        self.score = self._filter.T @ self.innovation

    def retune_filter(self, columns: Floats) -> None:
        """Take off the share of the neighbours' mean that leaves neighbours uncorrelated."""
        own = self._roots * self.residual
        lagged = self._lag @ own
        shares = np.linspace(0, 0.98, 50)
        twice = self._lag @ lagged
        correlation = own @ lagged - shares * (own @ twice + lagged @ lagged) + shares**2 * (lagged @ twice)
        share = shares[np.argmax(correlation <= 0)] if (correlation <= 0).any() else shares[-1]
        self._filter = sparse.csr_array((sparse.eye_array(len(own)) - share * self._lag) * self._roots)
        self.refit(columns)


def select_terms(
    flexible: Floats,
    linear: Floats,
    exposures: Floats,
    exposure_terms: Floats,
    outcome: Floats,
    weights: Floats,
    adjacency: sparse.csr_array,
) -> Selection:
    """A unit of work. Terms are built from `flexible`; `linear` is in every regression, and `exposure_terms` in the
    outcome's. Areas of weight 0 are left out. The responses are the outcome, then each exposure."""
    live = (weights > 0).astype(float)
    links = adjacency * live * live[:, None]
    lag = sparse.csr_array(links / np.maximum(links.sum(axis=1), 1)[:, None])
    base = np.column_stack([np.ones(len(live)), _standardised(linear)])
    responses = [
        _Response(outcome, weights, np.column_stack([base, _standardised(exposure_terms)]), lag),
        *(_Response(exposure, live, base, lag) for exposure in _standardised(exposures).T),
    ]
    columns = np.empty((len(live), 0))
    for response in responses:
        response.retune_filter(columns)

    # A curve in a weighted sum of confounders, as deprivation often is, would take many products of single ones.
    indices = [base @ response.slopes[: base.shape[1]] for response in responses] if flexible.shape[1] > 1 else []
    values = np.ascontiguousarray(_standardised(np.column_stack([flexible, *indices])).T)
    search = _Search(values, responses, live, most=int(min(MOST_TERMS, responses[0].freedom / AREAS_PER_TERM)))
    for _ in range(MOST_ROUNDS):
        changed = search.step()
        columns = _standardised(evaluate(search.terms, values))
        for response in responses:
            response.refit(columns)
            response.retune_filter(columns)
        if not changed:
            break

    fitted = [
        base @ response.slopes[: base.shape[1]] + columns @ response.slopes[response.forced.shape[1] :]
        for response in responses
    ]
    uses = tuple(tuple(s.variable if s.variable < flexible.shape[1] else -1 for s in term) for term in search.terms)
    innovations = np.column_stack([r.innovation / np.sqrt(np.where(live, r.weights, 1)) for r in responses])
    return Selection(columns, uses, np.column_stack(fitted), innovations, len(search.terms) < max(search.most, 1))


class _Search:
    def __init__(self, values: Floats, responses: list[_Response], live: Floats, most: int) -> None:
        self._values, self._responses, self._live, self.most = values, responses, live, most
        self._variables = [Variable.of(index, row) for index, row in enumerate(values)]
        self._members = sparse.vstack([variable.members for variable in self._variables], format="csr")
        self._bin_ends = np.cumsum([len(variable.bin_means) for variable in self._variables])[:-1]
        self._binned_weights: dict[Term, Floats] = {}
        self.terms: list[Term] = []

    def _price(self, term: Term) -> float:
        """The evidence, as a sum of squared t statistics, that the best of all such terms would show by chance."""
        each = 2 * np.log(max(len(self._variables), 4))
        return sum(each + 2.5 * (shape.kind != "line") for shape in term) + 2.5 * (len(self._responses) - 1)

    def step(self) -> bool:
        """Add the terms that are worth their price, and drop those that no longer are. Says whether any was added."""
        pool = list(dict.fromkeys([*self.terms, *self._screen()]))
        columns = evaluate(pool, self._values)
        squares = (columns - np.median(columns[:: max(1, len(columns) // 200)], axis=0)) ** 2 * self._live[:, None]
        support = squares.sum(axis=0) ** 2 / np.maximum(np.einsum("ij,ij->j", squares, squares), 1e-300)
        columns = _standardised(columns)
        tables = [_Stepwise(response.gram(columns), response, len(self.terms)) for response in self._responses]
        prices = np.array([self._price(term) for term in pool])
        chosen = np.arange(len(pool)) < len(self.terms)

        def move(index: int) -> None:
            chosen[index] = not chosen[index]
            for table in tables:
                table.toggle(index)

        added, first = 0, 0.0
        while added < TERMS_PER_ROUND and chosen.sum() < self.most:
            allowed = ~chosen & (support >= FEWEST_AREAS) & tables[0].distinct()
            worth = np.where(allowed, sum(table.evidence() for table in tables) - prices, -np.inf)
            first = max(first, worth.max())
            # Far weaker terms wait for the next screening, which sees what the strong ones leave.
            if worth.max() <= max(0.0, 0.02 * first - 10):
                break
            move(int(worth.argmax()))
            added += 1
        while chosen.any():
            worth = np.where(chosen, sum(table.evidence() for table in tables) - 0.6 * prices, np.inf)
            if worth.min() > 0:
                break
            move(int(worth.argmin()))
        self.terms = [term for term, is_chosen in zip(pool, chosen, strict=True) if is_chosen]
        return added > 0

    def _parents(self) -> list[Term]:
        lines = [Shape(index, "line") for index in range(len(self._variables))]
        parts = [part for term in self.terms for size in (1, 2) for part in combinations(term, size)]
        pairs = list(combinations(lines[: -len(self._responses)], 2)) if len(lines) <= FEW_VARIABLES + 3 else []
        return list(dict.fromkeys([(), *parts, *((line,) for line in lines), *pairs]))[:MOST_PARENTS]

    def _screen(self) -> list[Term]:
        """The best shape of each family for each variable alone, and the best products with each parent."""
        parents = self._parents()
        columns = evaluate(parents, self._values)
        if fresh := [row for row, parent in enumerate(parents) if parent not in self._binned_weights]:
            squares = columns[:, fresh] ** 2
            sums = np.stack([self._members @ (squares * r.weights[:, None]) for r in self._responses])
            self._binned_weights |= {parents[row]: sums[..., k] for k, row in enumerate(fresh)}
        self._binned_weights = {parent: self._binned_weights[parent] for parent in parents}
        weights = np.stack(list(self._binned_weights.values()), axis=1)
        scores = np.stack(
            [(self._members @ (columns * (r.score / np.sqrt(r.variance))[:, None])).T for r in self._responses]
        )

        siblings: dict[tuple[Term, int], list[Shape]] = {((), j): [Shape(j, "line")] for j in range(len(self._values))}
        for term in self.terms:
            for shape in term:
                siblings.setdefault((tuple(s for s in term if s != shape), shape.variable), []).append(shape)

        alone, products = [], []
        split = zip(np.split(weights, self._bin_ends, axis=2), np.split(scores, self._bin_ends, axis=2), strict=True)
        for index, (variable, (weight, score)) in enumerate(zip(self._variables, split, strict=True)):
            evidence = _evidence(variable, weight, score, [siblings.get((parent, index)) for parent in parents])
            for family in variable.families:
                best = family.start + evidence[:, family].argmax(axis=1)
                alone.append((variable.shapes[best[0]],))
                strongest = np.argsort(-evidence[np.arange(len(parents)), best], kind="stable")[:12]
                for row in strongest:
                    if row and all(shape.variable != index for shape in parents[row]):
                        shape = variable.shapes[best[row]]
                        products.append(
                            (self._price((*parents[row], shape)) - evidence[row, best[row]], parents[row], shape)
                        )
        for _, parent, shape in sorted(products)[:SCREENED_PRODUCTS]:
            kinds = (shape.kind, *([MIRRORS[shape.kind]] if shape.kind in MIRRORS else []))
            alone += [parent, *(tuple(sorted((*parent, shape._replace(kind=kind)))) for kind in kinds)]
        return alone


def _evidence(variable: Variable, weights: Floats, scores: Floats, siblings: list[list[Shape] | None]) -> Floats:
    """Roughly, the squared t statistic of each parent (row) times each shape (column), summed over the responses.

    `weights` and `scores` are by response, parent and bin. Only the parent, and its `siblings` that are in the
    model, are allowed for: that is what lets a second knot close to a first show its worth.
    """
    totals = np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
    flat, shape = weights.reshape(-1, weights.shape[2]), (*weights.shape[:2], -1)
    means = (flat @ variable.table).reshape(shape) / totals
    squares = (flat @ variable.table**2).reshape(shape)
    spread = squares - totals * means**2
    products = (scores.reshape(flat.shape) @ variable.table).reshape(shape) - means * scores.sum(axis=2, keepdims=True)
    for row, shapes in enumerate(siblings):
        if shapes:
            known = np.stack([np.ones(len(variable.bin_means)), *(s.of(variable.bin_means) for s in shapes)])
            weighted = known * weights[:, row, None, :]
            cross, gram = weighted @ variable.table, weighted @ known.T
            slopes = np.linalg.solve(gram + 1e-10 * (totals[:, row, :, None] + 1) * np.eye(len(known)), cross)
            spread[:, row] = squares[:, row] - np.sum(cross * slopes, axis=1)
            products[:, row] = scores[:, row] @ variable.table - np.einsum(
                "rk,rks->rs", scores[:, row] @ known.T, slopes
            )
    return np.sum(products**2 / (np.maximum(spread, 0) + 1e-5 * squares + 1e-300), axis=0)


class _Stepwise:
    """One response's cross-products under the sweep operator, which moves a column into or out of a regression."""

    def __init__(self, gram: Floats, response: _Response, chosen: int) -> None:
        forced = response.forced.shape[1]
        inner = gram[:forced, :forced] + np.diag(1e-10 * np.diag(gram)[:forced] + 1e-12)
        self._table = gram[forced:, forced:] - gram[forced:, :forced] @ np.linalg.solve(inner, gram[:forced, forced:])
        self._sizes = np.diag(gram)[forced:-1] + 1e-12
        self._table[np.diag_indices(len(self._sizes))] += 1e-10 * self._sizes
        self._freedom, self._least = response.freedom, 1e-10 * gram[-1, -1] + 1e-300
        for index in range(chosen):
            self.toggle(index)

    def toggle(self, index: int) -> None:
        pivot = self._table[index, index]
        column = self._table[index].copy()
        self._table -= np.outer(column, column / pivot)
        self._table[index] = self._table[:, index] = column / abs(pivot)
        self._table[index, index] = -1 / pivot
        self._freedom -= int(np.sign(pivot))

    def distinct(self) -> np.ndarray:
        return np.diag(self._table)[:-1] > COLLINEAR * self._sizes

    def evidence(self) -> Floats:
        """Each column's squared t statistic: on entering, or as it stands if it is in."""
        variance = max(self._table[-1, -1], self._least) / self._freedom
        return self._table[-1, :-1] ** 2 / np.maximum(np.abs(np.diag(self._table)[:-1]), 1e-300) / variance


def _standardised(columns: Floats) -> Floats:
    centred = columns - columns.mean(axis=0)
    sds = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
    return centred / np.where(sds > 0, sds, 1.0)
