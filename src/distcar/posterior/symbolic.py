"""Pieces of PyMC models that the twins of several terms and likelihoods use."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.interpolate import CubicSpline

from distcar.posterior.hyperparameters import Tensor
from distcar.spec.priors import Prior

__all__ = ["add_log_density", "log_sd", "pm", "pt", "standard_normal", "summing_to_zero", "tabulated", "unique"]


def unique(kind: str) -> str:
    """A name for a variable. Terms are named after users' columns, which PyMC may not accept."""
    return f"{kind}_{len(pm.modelcontext(None).named_vars)}"


def add_log_density(value: Tensor) -> None:
    pm.Potential(unique("density"), value)


def standard_normal(size: int) -> Tensor:
    return pm.Normal(unique("normal"), shape=size)


def log_sd(prior: Prior, unit: float) -> Tensor:
    """The variable is the sd over `unit`, so that the sampler starts near it whatever the outcome's units."""
    first, *rest = prior.in_units_of(1 / unit).parameters
    if prior.family == "half-normal":
        sd = pm.HalfNormal(unique("sd"), first, initval=0.3)
    elif prior.family == "pc":
        sd = pm.Exponential(unique("sd"), -np.log(rest[0]) / first, initval=0.3)
    else:
        sd = pm.Gamma(unique("precision"), first, rest[0], initval=10.0) ** -0.5
    return pt.log(unit * sd)


def tabulated(function: Callable[[float], float], limit: float, at: Tensor) -> Tensor:
    """A smooth function of a logit that needs factorisations, as a spline that can be differentiated."""
    spacing = 0.25
    knots = np.arange(-limit, limit + spacing / 2, spacing)
    pieces = pt.constant(CubicSpline(knots, [function(knot) for knot in knots]).c.T)
    index = pt.clip(pt.floor((at + limit) / spacing), 0, len(knots) - 2).astype("int64")
    within, piece = at + limit - spacing * index, pieces[index]
    return ((piece[0] * within + piece[1]) * within + piece[2]) * within + piece[3]


def summing_to_zero(groups: sparse.csr_array) -> Tensor:
    """A free vector less its means in these disjoint groups. The means, which nothing else sees, get a proper prior."""
    free = pm.Flat(unique("free"), shape=groups.shape[1])
    if groups.shape[0] == 0:
        return free
    members = groups.tocoo()
    sizes = np.bincount(members.row)
    means = pt.inc_subtensor(pt.zeros(len(sizes))[members.row], free[members.col]) / sizes
    add_log_density(-pt.sum(sizes * means**2) / 2)
    return pt.inc_subtensor(free[members.col], -means[members.row])
