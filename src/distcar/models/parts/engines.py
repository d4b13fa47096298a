"""One call that fits a latent model with either engine, on the CAR pool."""

from dataclasses import dataclass

from distcar.compute import Compute, Shared
from distcar.posterior.laplace import fit_laplace
from distcar.posterior.model import LatentModel
from distcar.posterior.result import FitOptions, Posterior
from distcar.spec.base import Engine


@dataclass(frozen=True)
class Sampling:
    """How long NUTS runs. Each chain first tunes for as many steps as it keeps, up to 1,000."""

    chains: int = 4
    draws: int = 1000


def fit_posterior(
    compute: Compute,
    model: LatentModel,
    options: FitOptions,
    *,
    engine: Engine = "laplace",
    sampling: Sampling | None = None,
) -> Posterior:
    """NUTS runs only for a fit of full effort: the rounds that lead up to it need no more than the approximation."""
    approximate = compute.call("car", fit_laplace, model, options)
    if engine == "laplace" or options.effort != "full":
        return approximate

    from distcar.posterior.nuts import merge_chains, run_chain

    sampling = sampling or Sampling()
    shared = Shared(model)
    tasks = [(shared, options, sampling.draws, chain) for chain in range(sampling.chains)]
    chains = []
    for chain in compute.map("car", run_chain, tasks):
        chains.append(chain)
        compute.report("sampling chains", len(chains), sampling.chains)
    return merge_chains(model, chains, approximate, options.draws)
