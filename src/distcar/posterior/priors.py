"""Log densities of the hyperparameters, on the scales that they are explored on: log sd and logit rho."""

import math

from scipy.special import betaln, log_expit, logit

from distcar.errors import InputError
from distcar.posterior.structures import IntrinsicStructure, Structure
from distcar.spec.priors import Prior

# The papers' priors.
VAGUE_SD = 100_000**0.5
GAMMA_PRECISION = Prior("gamma", (1.0, 0.01))
WIDE_LOGIT = Prior("logit-normal", (0.0, 10.0))
WIDE_HALF_NORMAL = Prior("half-normal", (1000**0.5,))
EVEN_PC = Prior("pc", (0.5, 0.5))
UNIFORM = Prior("beta", (1.0, 1.0))
# For an effect with few levels, whose sd a flat prior would let run off to any size.
SMALL_PC = Prior("pc", (1.0, 0.01))


def log_sd_density(prior: Prior, log_sd: float) -> float:
    sd = math.exp(log_sd)
    match prior.family, prior.parameters:
        case "half-normal", (scale,):
            return math.log(math.sqrt(2 / math.pi) / scale) - (sd / scale) ** 2 / 2 + log_sd
        case "pc", (bound, tail):
            rate = -math.log(tail) / bound
            return math.log(rate) - rate * sd + log_sd
        case "gamma", (shape, rate):
            return shape * math.log(rate / sd**2) - rate / sd**2 - math.lgamma(shape) + math.log(2)
    raise InputError(f"{prior} is not a prior for an sd. Use half-normal, pc or gamma.")


def logit_rho_density(prior: Prior, logit_rho: float, structure: Structure | None) -> float:
    match prior.family, prior.parameters:
        case "beta", (a, b):
            return float(a * log_expit(logit_rho) + b * log_expit(-logit_rho) - betaln(a, b))
        case "logit-normal", (mean, sd):
            return -(((logit_rho - mean) / sd) ** 2) / 2 - math.log(sd * math.sqrt(2 * math.pi))
        case "pc", (bound, below) if isinstance(structure, IntrinsicStructure):
            # The distance from the model with no spatial structure is exponential.
            spline = structure.log_distance
            rate = -math.log1p(-below) / math.exp(spline(logit(bound)))
            distance = math.exp(spline(logit_rho))
            return math.log(rate * distance * max(float(spline(logit_rho, 1)), 1e-12)) - rate * distance
    raise InputError(f"{prior} is not a prior for this model's rho. Use beta or logit-normal, or pc with BYM2.")
