"""A LatentModel written out in PyMC. The spatial priors are sums over the edge list, so nothing is dense."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.special import gammaln

from distcar.posterior.counts import Counts
from distcar.posterior.design import Design
from distcar.posterior.fields import Bym2Structure, SarStructure, Structure, structure_of
from distcar.posterior.model import Field, Gaussian, LatentModel, Poisson
from distcar.posterior.priors import logit_rho_density
from distcar.spec.priors import Prior

Tensor = Any


def build_model(model: LatentModel) -> pm.Model:
    """Its deterministics are `coefficients`, `hyperparameters` (log or logit), `field` and `predictor`."""
    design, likelihood = Design(model), model.likelihood
    with pm.Model() as built:
        linked = []
        if isinstance(likelihood, Gaussian):
            noise_sd = _sd("noise_sd", likelihood.sd_prior)
            linked.append(pt.log(noise_sd))

        field = pt.zeros(model.size)
        if model.field is not None:
            field, log_sd, logit_rho = _field(model.field)
            linked += [log_sd, logit_rho]

        fixed = pm.Flat("fixed", shape=design.fixed)
        pm.Potential("fixed_prior", -pt.sum(pt.dot(design.prior_root, fixed) ** 2) / 2)
        slopes = [fixed]
        for index, term in enumerate(model.penalised):
            sd = (term.sd or pt.exp(log_sd)) if term.prior is None else _sd(f"penalised_sd_{index}", term.prior)
            slopes.append(sd * pm.Normal(f"penalised_{index}", shape=term.basis.shape[1]))
            linked += [] if term.prior is None else [pt.log(sd)]
        predictor = model.offset + pt.dot(design.matrix, pt.concatenate(slopes)) + field

        if model.noisy:
            slopes.append(pm.Normal("noisy", 0, design.noisy_prior_sd))
            errors = pm.Normal("exposure_errors", shape=design.noisy_matrix.shape) * design.noisy_error_sd
            predictor += pt.dot(design.noisy_matrix + errors, slopes[-1])
        if model.error_variance > 0:
            predictor += np.sqrt(model.error_variance) * pm.Normal("errors", shape=model.size)

        if isinstance(likelihood, Gaussian):
            seen = np.flatnonzero(np.isfinite(likelihood.values))
            pm.Normal("observed", predictor[seen], noise_sd, observed=likelihood.values[seen])
        else:
            _counts(likelihood, predictor)

        pm.Deterministic("coefficients", pt.dot(design.to_own_units, pt.concatenate(slopes)))
        pm.Deterministic("field", field)
        pm.Deterministic("predictor", predictor)
        if linked:
            pm.Deterministic("hyperparameters", pt.stack(linked))
    return built


def _sd(name: str, prior: Prior) -> Tensor:
    first, *rest = prior.parameters
    if prior.family == "half-normal":
        return pm.HalfNormal(name, first, initval=0.3)
    if prior.family == "pc":
        return pm.Exponential(name, -np.log(rest[0]) / first, initval=0.3)
    return pm.Gamma(f"{name}_precision", first, rest[0], initval=10.0) ** -0.5


def _tabulated(function: Callable[[float], float], limit: float, at: Tensor) -> Tensor:
    """A smooth function of logit rho that needs factorisations, as a spline that can be differentiated."""
    spacing = 0.25
    knots = np.arange(-limit, limit + spacing / 2, spacing)
    pieces = pt.constant(CubicSpline(knots, [function(knot) for knot in knots]).c.T)
    index = pt.clip(pt.floor((at + limit) / spacing), 0, len(knots) - 2).astype("int64")
    within, piece = at + limit - spacing * index, pieces[index]
    return ((piece[0] * within + piece[1]) * within + piece[2]) * within + piece[3]


def _field(field: Field) -> tuple[Tensor, Tensor, Tensor]:
    """The field, the log of its sd, and logit rho."""
    structure = structure_of(field)
    limit = structure.logit_limit
    sd = _sd("spatial_sd", field.sd_prior)
    logit_rho = pm.Uniform("logit_rho", -limit, limit)
    log_prior = partial(logit_rho_density, field.rho_prior, structure=structure)
    pm.Potential("rho_prior", _tabulated(log_prior, limit, logit_rho))
    rho = pm.math.sigmoid(logit_rho)
    unit = _summing_to_zero(structure)

    edges = sparse.triu(field.adjacency, 1).tocoo()
    differences = unit[edges.row] - unit[edges.col]
    if isinstance(structure, Bym2Structure):
        energy = pt.sum(structure.scales[edges.row] * differences**2) + pt.sum((structure.degrees == 0) * unit**2)
        pm.Potential("intrinsic", -energy / 2)
        unit = pt.sqrt(rho) * unit + pt.sqrt(1 - rho) * pm.Normal("independent", shape=structure.size)
    else:
        if isinstance(structure, SarStructure):
            links = structure.weights.tocoo()
            lag = pt.inc_subtensor(pt.zeros(structure.size)[links.row], links.data * unit[links.col])
            energy = pt.sum((unit - rho * lag) ** 2)
        else:
            energy = rho * pt.sum(differences**2) + (1 - rho) * pt.sum(unit**2)
        log_determinant = _tabulated(lambda at: structure.prior(1.0, at).log_determinant, limit, logit_rho)
        pm.Potential("autoregression", (log_determinant - energy) / 2)
    return sd * unit, pt.log(sd), logit_rho


def _summing_to_zero(structure: Structure) -> Tensor:
    """A free vector less its group means. The means, which nothing else sees, are given a proper prior."""
    free = pm.Flat("unit", shape=structure.size)
    if structure.groups.shape[0] == 0:
        return free
    members = structure.groups.tocoo()
    sizes = np.bincount(members.row)
    means = pt.inc_subtensor(pt.zeros(len(sizes))[members.row], free[members.col]) / sizes
    pm.Potential("group_means", -pt.sum(sizes * means**2) / 2)
    return pt.inc_subtensor(free[members.col], -means[members.row])


def _counts(likelihood: Poisson, predictor: Tensor) -> None:
    counts = Counts(likelihood)
    log_means = counts.log_expected + predictor
    seen = np.flatnonzero(counts.informative & (counts.below == 0))
    pm.Poisson("observed", pt.exp(log_means[seen]), observed=counts.counts[seen].astype(np.int64))
    hidden = np.flatnonzero(counts.below)
    if len(hidden):
        values = np.arange(counts.below.max())
        constants = np.where(values < counts.below[hidden, None], -gammaln(values + 1), -1e30)
        terms = log_means[hidden][:, None] * values + constants
        pm.Potential("censored", pt.sum(pm.math.logsumexp(terms, axis=1, keepdims=False) - pt.exp(log_means[hidden])))
