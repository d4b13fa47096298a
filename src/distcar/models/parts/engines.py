"""One call that fits a latent model with either engine, on the CAR pool."""

from dataclasses import replace

from distcar.compute import Compute, Shared
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.model import LatentModel
from distcar.posterior.nuts import Sampling, merge_chains, run_chain
from distcar.posterior.result import FitOptions, Posterior
from distcar.spec.base import Engine


def fit_posterior(
    compute: Compute,
    model: LatentModel,
    options: FitOptions,
    *,
    engine: Engine = "laplace",
    sampling: Sampling | None = None,
) -> Posterior:
    """NUTS runs only for a fit of full effort: the rounds that lead up to it need no more than the approximation."""
    if engine == "laplace" or options.effort != "full":
        return compute.call("car", fit_laplace, model, options)
    approximate = compute.call("car", fit_laplace, model, replace(options, draws=0))

    sampling = sampling or Sampling()
    shared = Shared(model)
    tasks = [(shared, options, sampling, chain) for chain in range(sampling.chains)]
    chains = []
    for chain in compute.map("car", run_chain, tasks):
        chains.append(chain)
        compute.report("sampling chains", len(chains), sampling.chains)
    return merge_chains(model, chains, approximate)
