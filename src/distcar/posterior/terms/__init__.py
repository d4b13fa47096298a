"""The named terms that a predictor is the sum of."""

from distcar.posterior.terms.base import Term
from distcar.posterior.terms.fields import Bym2, Field, Intrinsic, Leroux, Sar
from distcar.posterior.terms.independent import Independent
from distcar.posterior.terms.periods import Autoregressive, Interaction, Timeline, Trend
from distcar.posterior.terms.regression import Berkson, Penalised, Slopes

__all__ = [
    "Autoregressive",
    "Berkson",
    "Bym2",
    "Field",
    "Independent",
    "Interaction",
    "Intrinsic",
    "Leroux",
    "Penalised",
    "Sar",
    "Slopes",
    "Term",
    "Timeline",
    "Trend",
]
