"""A model's dense columns, centred and scaled for the algebra, and the way back to the user's units."""

import numpy as np

from distcar.arrays import Floats
from distcar.posterior.model import VAGUE_SD, LatentModel, Linear


class Design:
    """Columns in the order intercept, linear, penalised. Noisy terms follow in `names` and `to_own_units` only.

    Their slopes also set a variance, so they are hyperparameters and not part of the Gaussian algebra.
    """

    def __init__(self, model: LatentModel) -> None:
        linear = model.linear or Linear(np.empty((model.size, 0)), ())
        raw = np.column_stack([linear.matrix, *(term.values for term in model.noisy)]).astype(float)
        centres, scales = raw.mean(axis=0), raw.std(axis=0)
        scales[scales == 0] = 1.0
        standard = (raw - centres) / scales
        count = len(linear.names)

        self.fixed = 1 + count
        self.matrix = np.column_stack([np.ones(model.size), standard[:, :count], *(t.basis for t in model.penalised)])
        self.noisy_matrix = standard[:, count:]
        self.noisy_error_sd = np.array([term.error_sd for term in model.noisy]) / scales[count:]
        self.block_sizes = [term.basis.shape[1] for term in model.penalised]
        self.names = (
            "intercept",
            *linear.names,
            *(f"{term.name}[{k}]" for term in model.penalised for k in range(term.basis.shape[1])),
            *(term.name for term in model.noisy),
        )

        width = self.matrix.shape[1]
        scaled = np.r_[1 : self.fixed, width : len(self.names)]
        self.to_own_units = np.eye(len(self.names))
        self.to_own_units[scaled, scaled] = 1 / scales
        self.to_own_units[0, scaled] = -centres / scales

        given = np.r_[np.broadcast_to(linear.prior_sd, count), [term.prior_sd for term in model.noisy]]
        sds = np.where(np.isnan(given), VAGUE_SD, given * scales)
        self.noisy_prior_sd = sds[count:]
        # Row k of the root, applied to the fixed coefficients, is standard normal under the prior. A prior that
        # the user set for the intercept is about its value where the linear terms are zero, not at their means.
        self.prior_root = np.diag(1 / np.r_[VAGUE_SD, sds[:count]])
        if not np.isnan(model.intercept_sd):
            self.prior_root[0] = self.to_own_units[0, : self.fixed] / model.intercept_sd

    def precision(self, block_sds: Floats) -> tuple[Floats, float]:
        """The coefficients' prior precision, and its log-determinant."""
        roots = np.r_[np.diag(self.prior_root), np.repeat(1 / block_sds, self.block_sizes)]
        precision = np.diag(roots**2)
        precision[: self.fixed, : self.fixed] = self.prior_root.T @ self.prior_root
        return precision, float(2 * np.log(roots).sum())
