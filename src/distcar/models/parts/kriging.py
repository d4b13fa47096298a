"""Universal kriging with an exponential covariance and a nugget."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

from distcar.archive import storable
from distcar.arrays import Floats, Ints
from distcar.graph import Points

# Up to this many areas the likelihood is exact. Beyond, compact blocks of at most this many count as independent.
LARGEST_BLOCK = 500
# Logit of the spatial share of the variance. Some nugget must remain, or two areas at one place are singular.
SHARE_BOUNDS = (-7.0, 7.0)
# Range, as a share of the map's diagonal.
RANGE_BOUNDS = (1e-5, 3.0)
# The nearest areas screen off the rest, so they give nearly the exact kriging variance.
VARIANCE_NEIGHBOURS = 20
AREAS_AT_ONCE = 2_000


@storable("exponential-correlation")
@dataclass(frozen=True)
class Correlation:
    """Two areas a distance d apart have correlation `share` exp(-d / `reach`)."""

    share: float
    reach: float

    @classmethod
    def fit(cls, places: Floats, trend: Floats, target: Floats) -> "Correlation":
        """Maximum likelihood, with the slopes and the variance profiled out (Hee Wai and others, equation 1)."""
        columns = np.column_stack([trend, target])
        blocks = [
            (cdist(places[rows], places[rows]), columns[rows]) for rows in _blocks(places, np.arange(len(places)))
        ]
        diagonal = float(np.linalg.norm(np.ptp(places, axis=0)))

        def correlation(parameters: Floats) -> Correlation:
            return cls(float(special.expit(parameters[0])), diagonal * float(np.exp(parameters[1])))

        def loss(parameters: Floats) -> float:
            return _profile_loss(correlation(parameters), blocks)

        start = min((np.array([share, np.log(reach)]) for share in (-1, 1) for reach in (0.003, 0.03, 0.3)), key=loss)
        simplex = start + np.array([[0, 0], [1, 0], [0, 1]])
        options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 0.02}
        bounds = [SHARE_BOUNDS, np.log(RANGE_BOUNDS)]
        return correlation(optimize.minimize(loss, start, method="Nelder-Mead", bounds=bounds, options=options).x)

    def between(self, distances: Floats) -> Floats:
        """For different areas, even at one place."""
        found = distances / -self.reach
        # Far beyond the range the exponential would be subnormal, and arithmetic on those is very slow.
        np.exp(np.maximum(found, -50, out=found), out=found)
        found *= self.share
        return found

    def among(self, distances: Floats) -> Floats:
        """For square matrices of the distances from some areas to themselves."""
        found, own = self.between(distances), np.arange(distances.shape[-1])
        found[..., own, own] = 1
        return found

    def precision(self, places: Floats) -> Floats:
        return linalg.inv(self.among(cdist(places, places)).T, overwrite_a=True, check_finite=False, assume_a="pos")

    def error_scale(self, points: Points, queries: Points | None) -> Floats:
        """The kriging error's standard deviation over the target's. Without queries, each point is left out."""
        nearest, distances = points.nearest(queries, VARIANCE_NEIGHBOURS)
        explained = np.empty(len(nearest))
        for first in range(0, len(nearest), AREAS_AT_ONCE):
            batch = slice(first, first + AREAS_AT_ONCE)
            near, across = points.cartesian[nearest[batch]], self.between(distances[batch])
            among = self.among(np.linalg.norm(near[:, :, None] - near[:, None], axis=-1))
            explained[batch] = (np.linalg.solve(among, across[..., None])[..., 0] * across).sum(axis=1)
        return np.sqrt(1 - explained)


def generalised_least_squares(products: Floats) -> Floats:
    """The slopes, from [X y]' K [X y] for a precision K."""
    return np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-12)[0]


def held_out_errors(precision: Floats, trend: Floats, target: Floats, rows: Ints) -> Floats:
    """The errors at `rows` of kriging from the other rows: a line for the first 1, 2, ... columns of the trend."""
    columns = np.column_stack([trend, target])
    weighted = precision @ columns
    surprises = linalg.solve(precision[np.ix_(rows, rows)], weighted[rows], assume_a="pos")
    products = columns.T @ weighted - weighted[rows].T @ surprises
    errors = []
    for width in range(1, trend.shape[1] + 1):
        used = [*range(width), -1]
        errors.append(surprises[:, -1] - surprises[:, :width] @ generalised_least_squares(products[np.ix_(used, used)]))
    return np.array(errors)


def _blocks(places: Floats, rows: Ints) -> list[Ints]:
    """Halve along the longest side until small enough."""
    if len(rows) <= LARGEST_BLOCK:
        return [rows]
    along = rows[np.argsort(places[rows, np.ptp(places[rows], axis=0).argmax()], kind="stable")]
    return [block for half in np.array_split(along, 2) for block in _blocks(places, half)]


def _profile_loss(correlation: Correlation, blocks: list[tuple[Floats, Floats]]) -> float:
    log_determinant, whitened = 0.0, []
    for distances, columns in blocks:
        lower = np.linalg.cholesky(correlation.among(distances))
        log_determinant += 2 * np.log(lower.diagonal()).sum()
        whitened.append(linalg.solve_triangular(lower, columns, lower=True, check_finite=False))
    columns = np.vstack(whitened)
    residuals = columns[:, -1] - columns[:, :-1] @ generalised_least_squares(columns.T @ columns)
    return float(len(columns) * np.log(residuals @ residuals + np.finfo(float).tiny) + log_determinant) / 2
