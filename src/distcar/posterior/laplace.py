"""The sparse engine: nested Gaussian approximations, integrated over the hyperparameters."""

from dataclasses import dataclass, replace

import numpy as np

from distcar.arrays import Floats
from distcar.errors import FitError
from distcar.posterior.conditional import Conditional, Layout
from distcar.posterior.hyperparameters import Values, natural_scale
from distcar.posterior.integration import Bounds, central_composite, climb, cover
from distcar.posterior.likelihoods import Sites, Sweep
from distcar.posterior.mixture import Mixture
from distcar.posterior.model import LatentModel
from distcar.posterior.result import Draws, Effort, FitOptions, Posterior, Start

MOST_STEPS = 100
MOST_SWEEPS = 60
# A Newton step that gains less than this began within 0.2 sd of the mode, and ends far nearer.
SETTLED_GAIN = 0.02
SETTLED_MISFIT = 0.01
# With few rows the hyperparameters' posterior is far from normal, and a fine lattice costs little.
FEW_ROWS = 600
# With many, one row's posterior hardly varies between nodes, and only those this near the peak are worked out.
NEAR_DEPTH = 3.0
# The lattice has about 175 points in four dimensions, and doubles with each further one.
MOST_LATTICE_DIMENSIONS = 4
# Bounds the scratch memory of drawing.
VALUES_DRAWN_AT_ONCE = 4_000_000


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
    """The latent posterior at one value of the hyperparameters. `sweep` is there once the sites have been checked."""

    at: Values
    sites: Sites
    conditional: Conditional
    log_prior: float
    correction: float
    sweep: Sweep | None = None

    @property
    def log_density(self) -> float:
        return self.conditional.log_evidence + self.correction + self.log_prior


class _Fit:
    def __init__(self, model: LatentModel, start: Start | None) -> None:
        self.model, self.likelihood, self.layout = model, model.likelihood, Layout(model)
        self.hyperparameters = model.hyperparameters()
        self.names = [one.name for one in self.hyperparameters]
        # Sites can be held while the terms' hyperparameters move, but not while the likelihood's own do.
        self.reshapes = len(replace(model, terms=()).hyperparameters()) > 0 and not self.likelihood.is_gaussian
        self.sites, self.correction = start.sites if start and start.sites else self.likelihood.first_sites(), 0.0
        lower, upper = np.reshape([one.bounds for one in self.hyperparameters], (-1, 2)).T
        self.bounds = Bounds(lower, upper, np.array([one.step for one in self.hyperparameters]))
        guesses = self._first_guesses() | (start.hyperparameters if start else {})
        self.at = self.bounds.clip(np.array([guesses[name] for name in self.names]))

    def _first_guesses(self) -> dict[str, float]:
        guesses, design = {one.name: one.first_guess for one in self.hyperparameters}, self.layout.design
        if design.held_by:
            roots = np.sqrt(self.sites.weights)
            columns = np.column_stack([design.held_matrix, design.matrix]) * roots[:, None]
            slopes = np.linalg.lstsq(columns, roots * (self.sites.values - self.model.offset), rcond=1e-6)[0]
            guesses.update(zip(design.held_by, slopes, strict=False))
        return guesses

    def named(self, at: Floats) -> Values:
        return dict(zip(self.names, at.tolist(), strict=True))

    def node(self, at: Values, sites: Sites) -> _Node:
        """One factorisation. For counts the sites are held, which leaves the density's slope at the mode exact."""
        correction = self.correction
        if self.likelihood.is_gaussian:
            sites, correction = self.likelihood.exact_sites(at)
        log_prior = sum(one.log_prior(at[one.name]) for one in self.hyperparameters)
        return _Node(at, sites, Conditional(self.layout, at, sites), log_prior, correction)

    def swept(self, node: _Node) -> _Node:
        latent = node.conditional
        sweep = self.likelihood.sweep(node.sites, latent.predictor_mean, latent.predictor_variance, node.at)
        return replace(node, correction=sweep.correction, sweep=sweep)

    def nearby(self, at: Floats) -> _Node:
        """The node at `at`, from the sites in hand. A fixed number of sweeps keeps the density smooth in `at`."""
        node = self.node(self.named(at), self.sites)
        if not self.reshapes:
            return node
        sweep = self.swept(node).sweep
        assert sweep is not None
        return self.swept(self.node(node.at, sweep.sites))

    def log_density(self, at: Floats) -> float:
        try:
            return self.nearby(at).log_density
        except np.linalg.LinAlgError:
            return -np.inf

    def settle(self, node: _Node, tolerance: float = SETTLED_MISFIT) -> _Node:
        """Update the sites until they agree with the likelihood at this node."""
        share, last_misfit = 1.0, np.inf
        for _ in range(MOST_SWEEPS):
            node = node if node.sweep else self.swept(node)
            assert node.sweep is not None
            if node.sweep.misfit < tolerance:
                return node
            # Sites that share one effect can overshoot together.
            share = max(share / 2, 0.1) if node.sweep.misfit > 0.8 * last_misfit else min(1.2 * share, 1.0)
            last_misfit = node.sweep.misfit
            node = self.node(node.at, _blend(node.sites, node.sweep.sites, share))
        raise FitError(
            "The approximation to the counts did not settle. Look for a category with no cases, or use --engine pymc."
        )

    def adopt(self, tolerance: float = SETTLED_MISFIT) -> _Node:
        """Settle the sites at `at`, and keep them."""
        node = self.node(self.named(self.at), self.sites)
        node = node if self.likelihood.is_gaussian else self.settle(node, tolerance)
        self.sites, self.correction = node.sites, node.correction
        return node

    def find_mode(self) -> Floats:
        """Move `at` to the mode, the sites following, and return the posterior's axes there."""
        gain = np.inf
        for _ in range(MOST_STEPS):
            # Far from the mode, rough sites will do.
            here = self.adopt(tolerance=float(np.clip(gain, 0.1, 100.0))).log_density
            step = climb(self.log_density, self.at, self.log_density(self.at) if self.reshapes else here, self.bounds)
            self.at, gain = step.to, step.gain
            if gain < SETTLED_GAIN:
                return step.axes
        raise FitError("The search for the spatial model's variances did not end. Look for extreme values.")

    def integrate(self, axes: Floats, options: FitOptions) -> Posterior:
        centre = self.adopt()
        spacing, depth = self._lattice(options.effort)
        by_design = options.effort == "full" and len(self.at) > MOST_LATTICE_DIMENSIONS
        mixture = Mixture(self.layout, self.hyperparameters, options.variances)
        near = np.inf if self.model.size <= FEW_ROWS or by_design else NEAR_DEPTH
        sites_at: list[Sites] = []

        def visit(at: Floats, log_weight: float = 0.0) -> float:
            try:
                node = self.nearby(at) if sites_at else centre
            except np.linalg.LinAlgError:
                return -np.inf
            fall = centre.log_density - node.log_density
            if fall > depth + 3:
                return node.log_density
            if options.effort != "full" and not options.marginals:
                mixture.add_means(node.log_density, node.conditional)
            elif fall < near:
                node = self.settle(node)
                assert node.sweep is not None
                mixture.add_marginals(node.at, node.log_density + log_weight, node.conditional, node.sweep.tilted)
            mixture.add(node.at, node.log_density + log_weight, node.conditional)
            sites_at.append(node.sites if options.draws and not self.likelihood.is_gaussian else self.sites)
            return node.log_density

        if by_design:
            depth, log_volume = np.inf, float(np.linalg.slogdet(axes)[1])
            for point, log_weight in central_composite(self.log_density, self.at, axes, self.bounds):
                visit(point, log_weight)
        else:
            log_volume = float(np.linalg.slogdet(spacing * axes)[1])
            cover(visit, self.at, spacing * axes, self.bounds, depth)
        draws = self._draw(mixture, sites_at, centre, options) if options.draws else None
        start = Start(dict(centre.at), self.sites)
        return mixture.posterior(start, draws, log_volume if options.effort == "full" else None)

    def _lattice(self, effort: Effort) -> tuple[float, float]:
        """The spacing in sds, and the fall in log density at which the lattice stops growing."""
        dimensions = len(self.at)
        if effort == "mode":
            return 1.0, 0.0
        if effort == "draws":
            return 1.7, 0.1
        if self.model.size <= FEW_ROWS and dimensions <= 3:
            return (0.8, 6.0) if dimensions <= 2 else (1.2, 5.5)
        return (1.5, 4.0) if dimensions <= 3 else (1.8, 4.0)

    def _draw(self, mixture: Mixture, sites_at: list[Sites], centre: _Node, options: FitOptions) -> Draws:
        """Draws shared among the nodes by weight. Draw q always uses the same random numbers."""
        nodes, design, count = mixture.nodes, self.layout.design, options.draws
        chosen = np.searchsorted(np.cumsum(mixture.weights), (np.arange(count) + 0.5) / count)
        # Shuffled, so that the first few draws are a fair sample too.
        chosen = np.random.default_rng([*options.seed, count]).permutation(chosen)
        linked = {name: np.array([node[name] for node in nodes])[chosen] for name in self.names}
        coefficients = np.empty((len(design.labels), count))
        effects: dict[str, Floats] = {}
        width, at_once = design.matrix.shape[1], max(VALUES_DRAWN_AT_ONCE // self.model.size, 1)
        for index in np.unique(chosen):
            node, own = (
                centre if index == 0 else self.node(nodes[index], sites_at[index]),
                np.flatnonzero(chosen == index),
            )
            for columns in np.split(own, range(at_once, len(own), at_once)):
                noise = [np.random.default_rng([*options.seed, int(column), 1]) for column in columns]
                coefficients[:width, columns], drawn = node.conditional.draw(noise, options.drawn)
                for name, values in drawn.items():
                    if name not in effects:
                        effects[name] = np.empty((count, len(values))).T
                    effects[name][:, columns] = values
        coefficients[width:] = np.reshape([linked[name] for name in design.held_by], (-1, count))
        natural = {one.name: natural_scale(one.link, linked[one.name]) for one in self.hyperparameters}
        return Draws(design.in_own_units(coefficients), effects, natural)


def _blend(old: Sites, new: Sites, share: float) -> Sites:
    weights = (1 - share) * old.weights + share * new.weights
    pull = (1 - share) * old.weights * old.values + share * new.weights * new.values
    return Sites(weights, np.divide(pull, weights, out=np.zeros_like(pull), where=weights > 0))
