"""The second engine: the same models in PyMC, sampled by NUTS. It is how a user checks the approximation."""

import threading
import warnings
from dataclasses import dataclass, replace
from typing import Any
from weakref import ref

import numpy as np
from scipy.special import logsumexp

from distcar.arrays import Floats, Ints
from distcar.posterior.conditional import PREDICTOR
from distcar.posterior.design import Design
from distcar.posterior.hyperparameters import natural_scale
from distcar.posterior.model import LatentModel
from distcar.posterior.result import Chains, Draws, FitOptions, FitStatistics, Marginals, Posterior, Skewed

TARGET_ACCEPTANCE = 0.9

# Advice to those who install these libraries, which a user of distcar cannot act on and does not need.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing|PyTensor could not link")

# PyTensor's compiler is not safe in threads. The last model is kept, since its chains come one after another.
_compiling = threading.Lock()
_last: tuple[ref[LatentModel], Any] | None = None


@dataclass(frozen=True)
class Sampling:
    """How long NUTS runs. Each chain first tunes for as many steps as it keeps, up to 1,000."""

    chains: int = 4
    draws: int = 1000


@dataclass(frozen=True)
class Chain:
    """One chain, a row for each draw. Of the effects and the predictor it keeps means, variances and its share of the
    draws that were asked for, as all would not fit. `averages` are the other means that `Marginals` needs."""

    coefficients: Floats
    hyperparameters: dict[str, Floats]
    diverging: Floats
    moments: dict[str, Skewed]
    averages: dict[str, Floats]
    kept: Ints
    kept_effects: dict[str, Floats]


def compiled(model: LatentModel) -> Any:
    import nutpie

    from distcar.posterior.pymc_model import build_model

    global _last
    with _compiling:
        if _last is None or _last[0]() is not model:
            _last = ref(model), nutpie.compile_pymc_model(build_model(model))
        return _last[1]


def run_chain(model: LatentModel, options: FitOptions, sampling: Sampling, index: int) -> Chain:
    """A unit of work for the CAR pool. nutpie samples in a thread, so nothing forks."""
    import nutpie

    from distcar.posterior.pymc_model import COEFFICIENTS, HYPERPARAMETERS, effect_variable

    draws, likelihood = sampling.draws, model.likelihood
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
    variables = {name: effect_variable(model, name) for name in (PREDICTOR, *(term.name for term in model.terms))}
    effects = {name: drawn[variable] for name, variable in variables.items() if variable in drawn}
    linked = {one.name: drawn[HYPERPARAMETERS][:, k] for k, one in enumerate(model.hyperparameters())}
    pointwise = np.array(
        [
            likelihood.log_density(row, {name: values[draw] for name, values in linked.items()})
            for draw, row in enumerate(effects[PREDICTOR])
        ]
    )
    level = likelihood.inverse_link(effects[PREDICTOR])
    averages = {
        "level": level.mean(axis=0),
        "squared_level": np.mean(level**2, axis=0),
        "log_likelihood": pointwise.mean(axis=0),
        "squared_log_likelihood": np.mean(pointwise**2, axis=0),
        "likelihood": np.exp(logsumexp(pointwise, axis=0) - np.log(draws)),
    }
    kept = np.linspace(0, draws - 1, options.draws).round().astype(int)[index :: sampling.chains]
    return Chain(
        Design(model).in_own_units(drawn[COEFFICIENTS].T).T,
        linked,
        np.asarray(trace["sample_stats"]["diverging"])[0],
        {name: Skewed.of(values.T) for name, values in effects.items()},
        averages,
        kept,
        {name: effects[name][kept] for name in options.drawn},
    )


def merge_chains(model: LatentModel, chains: list[Chain], approximate: Posterior) -> Posterior:
    """The chains as a Posterior. Names, the warm start and held-out predictions come from the approximation."""
    import arviz
    import xarray

    coefficients = np.stack([chain.coefficients for chain in chains])
    linked = {name: np.stack([chain.hyperparameters[name] for chain in chains]) for name in approximate.links}
    natural = {name: natural_scale(link, linked[name]) for name, link in approximate.links.items()}
    values = np.dstack([coefficients, *natural.values()])
    dataset = xarray.Dataset({"value": (("chain", "draw", "parameter"), values)})
    diagnostics = [np.asarray(measure(dataset)["value"]) for measure in (arviz.rhat, arviz.ess)]

    def kept(by_chain: Floats) -> Floats:
        return np.concatenate([own[chain.kept] for own, chain in zip(by_chain, chains, strict=True)]).T

    effects = {
        name: np.concatenate([chain.kept_effects[name] for chain in chains]).T for name in chains[0].kept_effects
    }
    draws = Draws(kept(coefficients), effects, {name: kept(drawn) for name, drawn in natural.items()})
    moments = {name: _pooled([chain.moments[name] for chain in chains]) for name in chains[0].moments}
    pooled = np.concatenate(coefficients)
    return replace(
        approximate,
        coefficients=pooled.mean(axis=0),
        covariance=np.atleast_2d(np.cov(pooled.T)),
        nodes={name: drawn.ravel() for name, drawn in linked.items()},
        weights=np.full(len(pooled), 1 / len(pooled)),
        effects={name: found.mean for name, found in moments.items() if name != PREDICTOR},
        predictor_mean=moments[PREDICTOR].mean,
        draws=draws if len(chains[0].kept) else None,
        marginals=_marginals(model, chains, moments, approximate),
        log_evidence=None,
        chains=Chains(values, np.stack([chain.diverging for chain in chains]), *diagnostics),
    )


def _pooled(parts: list[Skewed]) -> Skewed:
    centre = np.mean([part.mean for part in parts], axis=0)
    away, variances = np.array([part.mean - centre for part in parts]), np.array([part.variance for part in parts])
    thirds = np.array([part.skewness for part in parts]) * variances**1.5 + away * (3 * variances + away**2)
    return Skewed.from_moments(0 * centre, np.mean(variances + away**2, axis=0), thirds.mean(axis=0), centre)


def _marginals(
    model: LatentModel, chains: list[Chain], moments: dict[str, Skewed], approximate: Posterior
) -> Marginals:
    assert approximate.marginals is not None
    means = {name: np.mean([chain.averages[name] for chain in chains], axis=0) for name in chains[0].averages}
    at_mean = model.likelihood.log_density(moments[PREDICTOR].mean, approximate.start.hyperparameters)
    return replace(
        approximate.marginals,
        predictor=moments[PREDICTOR],
        level=means["level"],
        level_sd=np.sqrt(np.maximum(means["squared_level"] - means["level"] ** 2, 0.0)),
        effect_variances={name: moments[name].variance for name in approximate.marginals.effect_variances},
        statistics=FitStatistics.from_rows(means, at_mean),
    )
