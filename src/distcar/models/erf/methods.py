"""The exposure-response estimators by name."""

from distcar.models.erf.base import ErfEstimator
from distcar.models.erf.debiased import Debiased
from distcar.models.erf.glmm import Glmm
from distcar.models.erf.spar_forest import OnePass, SparForest

METHODS: dict[str, type[ErfEstimator]] = {method.name: method for method in (SparForest, Debiased, Glmm, OnePass)}
