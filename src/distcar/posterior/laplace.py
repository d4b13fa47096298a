"""The sparse engine: nested Gaussian approximations, integrated over the hyperparameters."""

from dataclasses import dataclass

import numpy as np

from distcar.arrays import Floats
from distcar.errors import FitError
from distcar.posterior.conditional import Conditional
from distcar.posterior.counts import Counts, Sites, Sweep
from distcar.posterior.design import Design
from distcar.posterior.hyperparameters import Hyperparameters
from distcar.posterior.integration import Bounds, climb, cover
from distcar.posterior.mixture import Mixture
from distcar.posterior.model import Gaussian, LatentModel
from distcar.posterior.result import Draws, Effort, FitOptions, Posterior, Start, natural_scale

MOST_STEPS = 100
MOST_SWEEPS = 60
# A Newton step that gains less than this began within 0.2 sd of the mode, and ends far nearer.
SETTLED_GAIN = 0.02
SETTLED_MISFIT = 0.01
# With few areas the hyperparameters' posterior is far from normal, and a fine lattice costs little.
FEW_AREAS = 600
# With many, one area's posterior hardly varies between nodes, and only those this near the peak are worked out.
NEAR_DEPTH = 3.0


def fit_laplace(model: LatentModel, options: FitOptions | None = None) -> Posterior:
    """A unit of work for the CAR pool."""
    options = options or FitOptions()
    try:
        fit = _Fit(model, options.start)
        axes = fit.find_mode()
        return fit.integrate(axes, options)
    except np.linalg.LinAlgError as error:
        raise FitError(
            "The spatial model could not be solved. Look for extreme values, or linear terms that repeat each other."
        ) from error


@dataclass(frozen=True)
class _Node:
    """The latent posterior at one value of the hyperparameters."""

    at: Floats
    sites: Sites
    conditional: Conditional
    log_density: float
    sweep: Sweep | None = None


class _Fit:
    def __init__(self, model: LatentModel, start: Start | None) -> None:
        self.model, self.design = model, Design(model)
        self.counts = None
        if isinstance(model.likelihood, Gaussian):
            values = model.likelihood.values
            self.sites = Sites(np.isfinite(values).astype(float), np.nan_to_num(values))
        else:
            self.counts = Counts(model.likelihood)
            self.sites = start.sites if start and start.sites else self.counts.first_sites()
        live = self.sites.weights > 0
        spread = float(np.std((self.sites.values - model.offset)[live]))
        self.space = Hyperparameters(model, self.design, min(spread, 1.0) if self.counts else spread)
        members = self.space.members
        lower, upper = np.reshape([member.bounds for member in members], (-1, 2)).T
        self.box = Bounds(lower, upper, np.array([member.unit for member in members]))
        self.at = self.box.clip(start.hyperparameters if start else self._first_guess())
        self.correction = 0.0

    def _first_guess(self) -> Floats:
        guess = np.array([member.first_guess for member in self.space.members])
        if self.model.noisy:
            roots = np.sqrt(self.sites.weights)
            columns = np.column_stack([self.design.noisy_matrix, self.design.matrix]) * roots[:, None]
            slopes = np.linalg.lstsq(columns, roots * (self.sites.values - self.model.offset), rcond=1e-6)[0]
            guess[self.space.slopes_at :] = slopes[: len(self.model.noisy)]
        return guess

    def node(self, at: Floats, sites: Sites) -> _Node:
        """One factorisation. For counts the sites are held, which leaves the density's slope at the mode exact."""
        correction = self.correction
        if self.counts is None:
            live = sites.weights > 0
            sites = Sites(live * np.exp(-2 * at[0]), sites.values)
            correction = -live.sum() * (at[0] + np.log(2 * np.pi) / 2)
        conditional = Conditional(self.space.latent_prior(at), sites)
        return _Node(at, sites, conditional, conditional.log_evidence + correction + self.space.log_prior(at))

    def log_density(self, at: Floats) -> float:
        try:
            return self.node(at, self.sites).log_density
        except np.linalg.LinAlgError:
            return -np.inf

    def settle(self, node: _Node, tolerance: float = SETTLED_MISFIT) -> _Node:
        """Update the sites until they agree with the likelihood at this node."""
        if self.counts is None:
            return node
        share, last_misfit = 1.0, np.inf
        for _ in range(MOST_SWEEPS):
            latent = node.conditional
            sweep = self.counts.sweep(node.sites, latent.predictor_mean, latent.predictor_variance)
            if sweep.misfit < tolerance:
                log_density = latent.log_evidence + sweep.correction + self.space.log_prior(node.at)
                return _Node(node.at, node.sites, latent, log_density, sweep)
            # Sites that share one effect can overshoot together.
            share = max(share / 2, 0.1) if sweep.misfit > 0.8 * last_misfit else min(1.2 * share, 1.0)
            last_misfit = sweep.misfit
            node = self.node(node.at, _blend(node.sites, sweep.sites, share))
        raise FitError(
            "The approximation to the counts did not settle. Look for a category with no cases, or use --engine pymc."
        )

    def find_mode(self) -> Floats:
        """Move `at` to the mode, the sites following, and return the posterior's axes there."""
        gain = np.inf
        for _ in range(MOST_STEPS):
            # Far from the mode, rough sites will do.
            node = self.settle(self.node(self.at, self.sites), tolerance=float(np.clip(gain, 0.1, 100.0)))
            self._adopt(node)
            step = climb(self.log_density, self.at, node.log_density, self.box)
            self.at, gain = step.to, step.gain
            if gain < SETTLED_GAIN:
                return step.axes
        raise FitError("The search for the spatial model's variances did not end. Look for extreme values.")

    def _adopt(self, node: _Node) -> None:
        self.sites = node.sites
        if node.sweep is not None:
            self.correction = node.sweep.correction

    def integrate(self, axes: Floats, options: FitOptions) -> Posterior:
        centre = self.settle(self.node(self.at, self.sites))
        self._adopt(centre)
        spacing, depth = self._lattice(options.effort)
        mixture = Mixture(self.design, self.space, self.counts)
        by_area = options.effort == "full" or options.areas
        near = np.inf if self.model.size <= FEW_AREAS else NEAR_DEPTH
        sites_at: list[Sites] = []

        def visit(at: Floats) -> float:
            try:
                node = self.node(at, self.sites) if sites_at else centre
            except np.linalg.LinAlgError:
                return -np.inf
            fall = centre.log_density - node.log_density
            if fall > depth + 3:
                return node.log_density
            if not by_area:
                mixture.add_means(node.log_density, node.conditional)
            elif fall < near:
                node = node if node is centre else self.settle(node)
                mixture.add_areas(at, node.log_density, node.conditional, node.sweep)
            mixture.add(at, node.log_density, node.conditional)
            sites_at.append(node.sites if self.counts and options.draws else self.sites)
            return node.log_density

        cover(visit, self.at, spacing * axes, self.box, depth)
        draws = self._draw(mixture, sites_at, centre, options) if options.draws else None
        cell = float(np.linalg.slogdet(spacing * axes)[1]) if options.effort == "full" else None
        return mixture.posterior(Start(self.at, self.sites if self.counts else None), draws, cell)

    def _lattice(self, effort: Effort) -> tuple[float, float]:
        """The spacing in sds, and the fall in log density at which the lattice stops growing."""
        dimensions = len(self.at)
        if effort == "mode":
            return 1.0, 0.0
        if effort == "draws":
            return 1.7, 0.1
        if self.model.size <= FEW_AREAS and dimensions <= 3:
            return (0.8, 6.0) if dimensions <= 2 else (1.2, 5.5)
        return (1.5, 4.0) if dimensions <= 3 else (1.8, 4.0)

    def _draw(self, mixture: Mixture, sites_at: list[Sites], centre: _Node, options: FitOptions) -> Draws:
        """Draws shared among the nodes by weight. Draw q always uses the same random numbers."""
        nodes, slopes_at = mixture.nodes, self.space.slopes_at
        chosen = np.searchsorted(np.cumsum(mixture.weights), (np.arange(options.draws) + 0.5) / options.draws)
        # Shuffled, so that the first few draws are a fair sample too.
        chosen = np.random.default_rng([*options.seed, options.draws]).permutation(chosen)
        coefficients = np.empty((len(self.design.names), options.draws))
        field = np.empty((self.model.size, options.draws))
        width = self.design.matrix.shape[1]
        for index in np.unique(chosen):
            columns = np.flatnonzero(chosen == index)
            node = centre if index == 0 else self.node(nodes[index], sites_at[index])
            noise = [np.random.default_rng([*options.seed, int(column), 1]) for column in columns]
            coefficients[:width, columns], field[:, columns] = node.conditional.draw(noise)
        coefficients[width:] = nodes[chosen, slopes_at:].T
        variances = [natural_scale(m.name, nodes[chosen, k]) for k, m in enumerate(self.space.members[:slopes_at])]
        return Draws(self.design.to_own_units @ coefficients, field, np.reshape(variances, (slopes_at, options.draws)))


def _blend(old: Sites, new: Sites, share: float) -> Sites:
    weights = (1 - share) * old.weights + share * new.weights
    pull = (1 - share) * old.weights * old.values + share * new.weights * new.values
    return Sites(weights, np.divide(pull, weights, out=np.zeros_like(pull), where=weights > 0))
