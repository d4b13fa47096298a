"""A model's dense columns side by side, and the way back to the user's units."""

import numpy as np

from distcar.arrays import Floats, Ints
from distcar.posterior.hyperparameters import Values
from distcar.posterior.model import LatentModel
from distcar.posterior.priors import VAGUE_SD

INTERCEPT = "intercept"


class Design:
    """`matrix` has the intercept and the columns of the Gaussian algebra, and `held_matrix` those whose coefficients
    are the hyperparameters in `held_by`. `labels` and `places` (by term) count them in that order."""

    def __init__(self, model: LatentModel) -> None:
        found = [(term, columns) for term in model.terms if (columns := term.columns()) is not None]
        self._free = [(term, columns) for term, columns in found if columns.held_by is None]
        held = [(term, columns) for term, columns in found if columns.held_by is not None]
        self.matrix = np.column_stack([np.ones(model.size), *(columns.matrix for _, columns in self._free)])
        self.held_matrix = np.column_stack([np.empty((model.size, 0)), *(columns.matrix for _, columns in held)])
        self.held_by = [str(columns.held_by) for _, columns in held]

        self.labels: tuple[str, ...] = (INTERCEPT,)
        self.places: dict[str, Ints] = {INTERCEPT: np.array([0])}
        for term, columns in (*self._free, *held):
            self.places[term.name] = len(self.labels) + np.arange(len(columns.labels))
            self.labels += columns.labels
        self._to_own_units = np.eye(len(self.labels))
        for term, columns in found:
            places = self.places[term.name]
            self._to_own_units[places, places] = 1 / columns.scales
            self._to_own_units[0, places] = -columns.centres / columns.scales

        # The intercept's prior is that intercept_root @ coefficients is standard normal. A vague one is about the
        # predictor at the columns' means, less `origin`; one that the user set, about its value where they are zero.
        width, self._unit = self.matrix.shape[1], model.likelihood.unit
        if np.isnan(model.intercept_sd):
            self.origin, self.intercept_root = model.likelihood.centre, np.eye(width)[0] / (VAGUE_SD * self._unit)
        else:
            self.origin, self.intercept_root = 0.0, self._to_own_units[0, :width] / model.intercept_sd

    def precision(self, at: Values) -> tuple[Floats, float]:
        """The prior precision of the coefficients of `matrix`, and its log-determinant."""
        sds = [term.coefficient_sds(columns, self._unit, at) for term, columns in self._free]
        roots = np.concatenate([[0.0], *(1 / own for own in sds)])
        precision = np.diag(roots**2) + np.outer(self.intercept_root, self.intercept_root)
        return precision, float(2 * (np.log(self.intercept_root[0]) + np.log(roots[1:]).sum()))

    def in_own_units(self, coefficients: Floats) -> Floats:
        """From a vector of coefficients, or a column for each draw."""
        own = self._to_own_units @ coefficients
        own[0] += self.origin
        return own

    def covariance_in_own_units(self, covariance: Floats) -> Floats:
        return self._to_own_units @ covariance @ self._to_own_units.T

    def centred_regressors(self) -> Floats:
        """Each coefficient's column in its own units, less a constant."""
        return np.column_stack([self.matrix, self.held_matrix]) / np.diag(self._to_own_units)
