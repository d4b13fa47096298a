"""The thin-plate regression spline basis (Wood 2003), in the form of random effects."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from distcar.archive import storable
from distcar.arrays import Floats
from distcar.graph import Points
from distcar.models.parts.radial import radial_sums

# The knots' eigendecomposition is cubic, so beyond this many places they are a sample.
MOST_KNOTS = 1_000
# The columns before the bending ones: an intercept and two slopes.
PLANE = 3
KNOT_ROLE = 201


@storable("thin-plate-basis")
@dataclass(frozen=True)
class ThinPlateBasis:
    """A plane, then functions whose bending energy is proportional to the sum of their squared coefficients.

    Over the training areas the bending functions are orthogonal to the plane, and their squares sum to 1 on average,
    as do the two slopes'.
    """

    knots: Points
    centre: Floats
    scale: float
    bending: Floats
    tilt: Floats

    @classmethod
    def fit(cls, points: Points, size: int, seed: int) -> "ThinPlateBasis":
        """At most `size` columns in all; fewer if there are fewer distinct places."""
        places = np.unique(points.xy, axis=0)
        if len(places) > MOST_KNOTS:
            places = np.random.default_rng([seed, KNOT_ROLE]).choice(places, MOST_KNOTS, replace=False)
        knots = Points(places, points.on_sphere)
        flat = points.planar(about=knots)
        centre, scale = flat.mean(axis=0), float(np.sqrt(flat.var(axis=0).sum()))
        at_knots, at_points = (knots.planar() - centre) / scale, (flat - centre) / scale

        values, vectors = np.linalg.eigh(_green(cdist(at_knots, at_knots)))
        leading = np.argsort(-np.abs(values), kind="stable")[:size]
        values, vectors = values[leading], vectors[:, leading]
        allowed = linalg.null_space(_plane(at_knots).T @ vectors, rcond=1e-9)
        energy, shapes = np.linalg.eigh(allowed.T * values @ allowed)
        sound = np.flatnonzero(energy > 1e-11 * energy.max())[::-1]
        bending = vectors @ allowed @ shapes[:, sound] / np.sqrt(energy[sound])

        raw = radial_sums(at_points, at_knots, _green, bending)
        tilt = np.linalg.lstsq(_plane(at_points), raw, rcond=1e-9)[0]
        spread = np.linalg.norm(raw - _plane(at_points) @ tilt) / np.sqrt(len(points))
        return cls(knots, centre, scale, bending / spread, tilt / spread)

    def at(self, points: Points) -> Floats:
        places, knots = ((some.planar(about=self.knots) - self.centre) / self.scale for some in (points, self.knots))
        plane = _plane(places)
        return np.hstack([plane, radial_sums(places, knots, _green, self.bending) - plane @ self.tilt])


def _green(distances: Floats) -> Floats:
    return special.xlogy(distances**2, distances)


def _plane(places: Floats) -> Floats:
    return np.column_stack([np.ones(len(places)), places])
