"""The families of outcomes. A new one is a file here, and an entry in FAMILIES."""

from distcar.posterior.likelihoods.base import Likelihood, Sites, Sweep
from distcar.posterior.likelihoods.binomial import Binomial
from distcar.posterior.likelihoods.fay_herriot import FayHerriot
from distcar.posterior.likelihoods.gaussian import Gaussian
from distcar.posterior.likelihoods.negative_binomial import NegativeBinomial
from distcar.posterior.likelihoods.poisson import Poisson

__all__ = [
    "FAMILIES",
    "Binomial",
    "FayHerriot",
    "Gaussian",
    "Likelihood",
    "NegativeBinomial",
    "Poisson",
    "Sites",
    "Sweep",
]

FAMILIES: dict[str, type[Likelihood]] = {
    family.name: family for family in (Poisson, NegativeBinomial, Binomial, Gaussian, FayHerriot)
}
