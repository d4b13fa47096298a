"""Small panels, and the covariance of each space-time model as its paper writes it."""

import numpy as np
from scipy import sparse
from scipy.special import logit

from distcar.posterior.priors import UNIFORM
from distcar.posterior.terms import Autoregressive, Bym2, Independent, Interaction, Leroux, Timeline, Trend
from tests.posterior.graphs import covariance_of, scaled_intrinsic

MODELS = ["ar1", "additive", "type-1", "type-2", "type-3", "type-4", "mixed"]
TRUTH = {
    "spatial_sd": 0.5,
    "rho": 0.8,
    "period_sd": 0.3,
    "period_rho": 0.7,
    "interaction_sd": 0.25,
    "interaction_rho": 0.6,
}
AT = {name: logit(value) if "rho" in name else np.log(value) for name, value in TRUTH.items()}


def terms_of(model, adjacency, areas, line: Timeline, independent_sd=TRUTH["interaction_sd"]):
    if model == "ar1":
        return (Autoregressive(adjacency, areas, line),)
    main = Bym2(adjacency, nodes=areas), Trend(line)
    if model == "additive":
        return main
    if model == "type-1":
        return *main, Independent("interaction", len(areas), independent_sd)
    links = sparse.csr_array(adjacency.shape) if model == "type-2" else adjacency
    return *main, Interaction(
        links, areas, line, walks=model != "type-3", rho_prior=UNIFORM if model == "mixed" else None
    )


def dense_covariance(model, adjacency, areas, line: Timeline):
    """Of the rows. Times are whole numbers, so that a gap is a run of steps that were never seen."""
    size, steps, links = adjacency.shape[0], line.times.astype(int), adjacency.toarray()
    every = steps[-1] + 1

    def on_rows(in_space, in_time):
        return in_space[np.ix_(areas, areas)] * in_time[np.ix_(line.of_row, line.of_row)]

    if model == "ar1":
        leroux = TRUTH["rho"] * (np.diag(links.sum(axis=1)) - links) + (1 - TRUTH["rho"]) * np.eye(size)
        carried = np.linalg.inv(np.eye(every) - TRUTH["period_rho"] * np.eye(every, k=-1))[steps]
        in_space, in_time = np.linalg.inv(leroux), carried @ carried.T
        with_total = in_space.sum(axis=1)[areas] * (in_time @ line.observed)[line.of_row]
        removed = np.outer(with_total, with_total) / (in_space.sum() * (line.observed @ in_time @ line.observed))
        return TRUTH["spatial_sd"] ** 2 * (on_rows(in_space, in_time) - removed)

    differences = np.diff(np.eye(every), axis=0)
    centring = np.eye(len(steps)) - line.observed / line.observed.sum()
    walk = centring @ np.linalg.pinv(differences.T @ differences)[np.ix_(steps, steps)] @ centring.T
    walk /= np.exp(np.log(np.diag(walk)[line.observed]).mean())
    noise = centring @ centring.T
    trend = TRUTH["period_sd"] ** 2 * (TRUTH["period_rho"] * walk + (1 - TRUTH["period_rho"]) * noise)
    spatial = covariance_of(Bym2(adjacency), TRUTH["spatial_sd"], TRUTH["rho"])
    interaction = {
        "additive": 0.0,
        "type-1": np.eye(len(areas)),
        "type-2": on_rows(np.eye(size), walk),
        "type-3": on_rows(scaled_intrinsic(adjacency), noise),
        "type-4": on_rows(scaled_intrinsic(adjacency), walk),
        "mixed": on_rows(covariance_of(Leroux(adjacency), 1.0, TRUTH["interaction_rho"]), walk),
    }[model]
    main = on_rows(spatial, np.ones_like(walk)) + on_rows(np.ones((size, size)), trend)
    return main + TRUTH["interaction_sd"] ** 2 * interaction
