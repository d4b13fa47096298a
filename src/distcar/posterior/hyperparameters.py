"""A model's hyperparameters as one unconstrained vector, and the latent prior that each such vector gives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from distcar.arrays import Floats
from distcar.posterior.conditional import LatentPrior
from distcar.posterior.design import Design
from distcar.posterior.fields import structure_of
from distcar.posterior.model import Gaussian, LatentModel
from distcar.posterior.priors import log_sd_density, logit_rho_density

LOG_SD_RANGE = (-12.0, 20.0)


@dataclass(frozen=True)
class Hyperparameter:
    """`unit` is a change that matters but does not overshoot, on the scale that `link` names."""

    name: str
    link: Literal["log", "logit", "identity"]
    log_prior: Callable[[float], float]
    first_guess: float
    bounds: tuple[float, float] = LOG_SD_RANGE
    unit: float = 1.0


class Hyperparameters:
    """In the order: noise sd, field sd, rho, penalised terms' sds, noisy terms' standardised slopes.

    `spread` is a rough sd of what the offset leaves, for first guesses.
    """

    def __init__(self, model: LatentModel, design: Design, spread: float) -> None:
        self._model, self._design = model, design
        self._structure = structure_of(model.field) if model.field else None
        log_sd = float(np.log(max(spread, 1e-3) / 2))
        self.members: list[Hyperparameter] = []
        add = self.members.append
        if isinstance(model.likelihood, Gaussian):
            add(Hyperparameter("noise_sd", "log", partial(log_sd_density, model.likelihood.sd_prior), log_sd))
        self._field_at = len(self.members)
        if model.field and self._structure:
            add(Hyperparameter("spatial_sd", "log", partial(log_sd_density, model.field.sd_prior), log_sd))
            density = partial(logit_rho_density, model.field.rho_prior, structure=self._structure)
            limit = self._structure.logit_limit
            add(Hyperparameter("rho", "logit", density, 1.0, (-limit, limit)))
        self._blocks_at = len(self.members)
        for term in model.penalised:
            if term.prior is not None:
                guess = np.log(term.sd) if term.sd else log_sd
                add(Hyperparameter(f"{term.name}_sd", "log", partial(log_sd_density, term.prior), guess))
        self.slopes_at = len(self.members)
        unit = 10 * max(spread, 1e-3) / np.sqrt(model.size)
        for noisy, sd in zip(model.noisy, design.noisy_prior_sd, strict=True):
            add(Hyperparameter(noisy.name, "identity", partial(_normal_density, sd), 0.0, (-np.inf, np.inf), unit))

    def log_prior(self, at: Floats) -> float:
        return sum(member.log_prior(value) for member, value in zip(self.members, at, strict=True))

    def latent_prior(self, at: Floats) -> LatentPrior:
        model, design = self._model, self._design
        field = None
        if self._structure is not None:
            field = self._structure.prior(np.exp(at[self._field_at]), at[self._field_at + 1])
        block_sds = np.array([term.sd or np.exp(at[self._field_at]) for term in model.penalised])
        block_sds[[term.prior is not None for term in model.penalised]] = np.exp(at[self._blocks_at : self.slopes_at])
        slopes = at[self.slopes_at :]
        return LatentPrior(
            model.offset + design.noisy_matrix @ slopes,
            design.matrix,
            *design.precision(block_sds),
            self._structure,
            field,
            model.error_variance + float(np.sum((slopes * design.noisy_error_sd) ** 2)),
        )


def _normal_density(sd: float, value: float) -> float:
    return float(-((value / sd) ** 2) / 2 - np.log(sd * np.sqrt(2 * np.pi)))
