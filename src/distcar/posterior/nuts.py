"""The second engine: the same models in PyMC, sampled by NUTS. It is how a user checks the approximation."""

import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any
from weakref import ref

import numpy as np
from scipy.special import logsumexp

from distcar.arrays import Floats
from distcar.posterior.counts import Counts
from distcar.posterior.model import LatentModel, Poisson
from distcar.posterior.result import (
    Areas,
    Chains,
    Draws,
    FitOptions,
    FitStatistics,
    Posterior,
    Skewed,
    natural_scale,
)

TARGET_ACCEPTANCE = 0.9

# Advice to those who install these libraries, which a user of distcar cannot act on and does not need.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing|PyTensor could not link")

# PyTensor's compiler is not safe in threads. The last model is kept, since its chains come one after another.
_compiling = threading.Lock()
_last: tuple[ref[LatentModel], Any] | None = None


@dataclass(frozen=True)
class Chain:
    """One chain, a row for each draw. Of the areas it keeps averages and a few draws, as all would not fit."""

    coefficients: Floats
    hyperparameters: Floats
    diverging: Floats
    averages: dict[str, Floats]
    kept: Floats
    kept_fields: Floats


def compiled(model: LatentModel) -> Any:
    import nutpie

    from distcar.posterior.pymc_model import build_model

    global _last
    with _compiling:
        if _last is None or _last[0]() is not model:
            _last = ref(model), nutpie.compile_pymc_model(build_model(model))
        return _last[1]


def run_chain(model: LatentModel, options: FitOptions, draws: int, index: int) -> Chain:
    """A unit of work for the CAR pool. nutpie samples in a thread, so nothing forks."""
    import nutpie

    seed = int(np.random.default_rng([*options.seed, index, 2]).integers(1, 2**31))
    trace = nutpie.sample(
        compiled(model),
        draws=draws,
        tune=min(draws, 1000),
        chains=1,
        cores=1,
        seed=seed,
        target_accept=TARGET_ACCEPTANCE,
        progress_bar=False,
        save_warmup=False,
    )
    drawn = {name: np.asarray(values)[0] for name, values in trace["posterior"].data_vars.items()}
    predictor, field = drawn["predictor"], drawn["field"]
    averages = {"field": field.mean(axis=0), "field^2": np.mean(field**2, axis=0)}
    averages |= {f"predictor^{power}": np.mean(predictor**power, axis=0) for power in (1, 2, 3)}
    if isinstance(model.likelihood, Poisson):
        counts = Counts(model.likelihood)
        pointwise = np.array([counts.log_likelihood(row) for row in predictor])
        averages |= {
            "risk": np.exp(predictor).mean(axis=0),
            "log_likelihood": pointwise.mean(axis=0),
            "log_likelihood^2": np.mean(pointwise**2, axis=0),
            "likelihood": np.exp(logsumexp(pointwise, axis=0) - np.log(draws)),
        }
    kept = np.linspace(0, draws - 1, options.draws).round().astype(int)
    diverging = np.asarray(trace["sample_stats"]["diverging"])[0]
    hyperparameters = drawn.get("hyperparameters", np.empty((draws, 0)))
    return Chain(drawn["coefficients"], hyperparameters, diverging, averages, kept, field[kept])


def merge_chains(model: LatentModel, chains: list[Chain], approximate: Posterior, draws: int) -> Posterior:
    """The chains as a Posterior. Names, the warm start and held-out predictions come from the approximation."""
    import arviz
    import xarray

    names = approximate.hyperparameter_names
    coefficients = np.stack([chain.coefficients for chain in chains])
    linked = np.stack([chain.hyperparameters for chain in chains])
    natural = np.empty_like(linked)
    for index, name in enumerate(names):
        natural[..., index] = natural_scale(name, linked[..., index])
    values = np.concatenate([coefficients, natural], axis=2)
    dataset = xarray.Dataset({"value": (("chain", "draw", "parameter"), values)})
    diagnostics = [np.asarray(measure(dataset)["value"]) for measure in (arviz.rhat, arviz.ess)]

    picks = [(draw % len(chains), chains[0].kept[draw]) for draw in range(draws)]
    joint = None
    if picks:
        fields = np.column_stack([chains[chain].kept_fields[draw] for draw, (chain, _) in enumerate(picks)])
        rows = tuple(np.transpose(picks))
        joint = Draws(coefficients[rows].T, fields, natural[rows].T)

    means = {name: np.mean([chain.averages[name] for chain in chains], axis=0) for name in chains[0].averages}
    pooled = np.concatenate(coefficients)
    return replace(
        approximate,
        coefficients=pooled.mean(axis=0),
        covariance=np.atleast_2d(np.cov(pooled.T)),
        nodes=np.concatenate(linked),
        weights=np.full(len(pooled), 1 / len(pooled)),
        field_mean=means["field"],
        predictor_mean=means["predictor^1"],
        draws=joint,
        areas=_areas(model, means, approximate),
        log_evidence=None,
        chains=Chains(values, np.stack([chain.diverging for chain in chains]), *diagnostics),
    )


def _areas(model: LatentModel, means: dict[str, Floats], approximate: Posterior) -> Areas:
    predictor = Skewed.from_moments(*(means[f"predictor^{power}"] for power in (1, 2, 3)))
    field_variance = means["field^2"] - means["field"] ** 2
    if not isinstance(model.likelihood, Poisson):
        return Areas(predictor, field_variance, held_out=approximate.areas.held_out if approximate.areas else None)
    statistics = FitStatistics.from_areas(
        means["log_likelihood"],
        means["log_likelihood^2"],
        means["likelihood"],
        Counts(model.likelihood).log_likelihood(predictor.mean),
    )
    return Areas(predictor, field_variance, means["risk"], statistics)
