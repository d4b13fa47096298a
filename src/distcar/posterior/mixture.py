"""The posterior as a weighted sum over lattice nodes, gathered node by node so that none has to be kept."""

import numpy as np
from scipy.special import logsumexp, softmax

from distcar.arrays import Floats
from distcar.posterior.conditional import Conditional
from distcar.posterior.counts import Counts, Sweep
from distcar.posterior.design import Design
from distcar.posterior.hyperparameters import Hyperparameters
from distcar.posterior.result import Areas, Draws, FitStatistics, Posterior, Skewed, Start


class Mixture:
    """Moments are taken about the first node's means, which keeps the small differences between nodes exact."""

    def __init__(self, design: Design, space: Hyperparameters, counts: Counts | None) -> None:
        self._design, self._space, self._counts = design, space, counts
        self._nodes: list[Floats] = []
        self._log_densities: list[float] = []
        self._origins: dict[str, Floats] = {}
        self._means: dict[str, Floats] = {}
        self._log_masses: dict[str, float] = {}

    @property
    def nodes(self) -> Floats:
        return np.array(self._nodes)

    @property
    def weights(self) -> Floats:
        return softmax(self._log_densities)

    def add(self, at: Floats, log_density: float, latent: Conditional) -> None:
        """Count a node towards the hyperparameters and the coefficients."""
        self._nodes.append(at)
        self._log_densities.append(log_density)
        slopes = at[self._space.slopes_at :]
        shift = self._about_origin("coefficients", np.concatenate([latent.coefficients, slopes]))
        second = np.outer(shift, shift)
        width = len(latent.coefficients)
        second[:width, :width] += latent.covariance
        self._gather(log_density, {"coefficients": shift, "coefficients^2": second})

    def add_means(self, log_density: float, latent: Conditional) -> None:
        """Count a node towards the areas' means alone."""
        field = self._about_origin("field", latent.field_mean)
        self._gather(log_density, {"field": field, "predictor": self._about_origin("predictor", latent.predictor_mean)})

    def add_areas(self, at: Floats, log_density: float, latent: Conditional, sweep: Sweep | None) -> None:
        """Count a node towards everything that `Areas` holds."""
        if sweep is None:
            mean, variance, third = latent.predictor_mean, latent.predictor_variance, 0.0 * latent.predictor_mean
            held_mean, held_variance = latent.held_out(np.exp(2 * at[0]))
            held_shift = self._about_origin("held_out", held_mean)
            moments = {"held_out": held_shift, "held_out^2": held_variance + held_shift**2}
        else:
            tilted = sweep.marginals
            mean, variance, third = tilted.mean, tilted.variance, tilted.third
            names = ("risk", "log_likelihood", "squared_log_likelihood", "likelihood")
            moments = {name: getattr(tilted, name) for name in names}
        field, shift = self._about_origin("field", latent.field_mean), self._about_origin("predictor", mean)
        moments |= {
            "field": field,
            "field^2": latent.field_variance + field**2,
            "predictor": shift,
            "predictor^2": variance + shift**2,
            "predictor^3": third + shift * (3 * variance + shift**2),
        }
        self._gather(log_density, moments)

    def _gather(self, log_density: float, moments: dict[str, Floats]) -> None:
        for name, value in moments.items():
            self._log_masses[name] = np.logaddexp(self._log_masses.get(name, -np.inf), log_density)
            share = np.exp(log_density - self._log_masses[name])
            self._means[name] = (1 - share) * self._means.get(name, value) + share * value

    def _about_origin(self, name: str, value: Floats) -> Floats:
        return value - self._origins.setdefault(name, value)

    def _mean(self, name: str) -> Floats:
        return self._origins[name] + self._means[name]

    def posterior(self, start: Start, draws: Draws | None, log_cell_volume: float | None) -> Posterior:
        shift, to_own_units = self._means["coefficients"], self._design.to_own_units
        slopes_at = self._space.slopes_at
        return Posterior(
            names=self._design.names,
            coefficients=to_own_units @ self._mean("coefficients"),
            covariance=to_own_units @ (self._means["coefficients^2"] - np.outer(shift, shift)) @ to_own_units.T,
            hyperparameter_names=tuple(member.name for member in self._space.members[:slopes_at]),
            nodes=self.nodes[:, :slopes_at],
            weights=self.weights,
            field_mean=self._mean("field"),
            predictor_mean=self._mean("predictor"),
            start=start,
            draws=draws,
            areas=self._areas() if "field^2" in self._means else None,
            log_evidence=None if log_cell_volume is None else float(logsumexp(self._log_densities) + log_cell_volume),
        )

    def _areas(self) -> Areas:
        means = self._means
        predictor = Skewed.from_moments(
            means["predictor"], means["predictor^2"], means["predictor^3"], self._origins["predictor"]
        )
        field_variance = np.maximum(means["field^2"] - means["field"] ** 2, 0.0)
        if self._counts is None:
            held_out = self._mean("held_out"), means["held_out^2"] - means["held_out"] ** 2
            return Areas(predictor, field_variance, held_out=held_out)
        statistics = FitStatistics.from_areas(
            means["log_likelihood"],
            means["squared_log_likelihood"],
            means["likelihood"],
            self._counts.log_likelihood(predictor.mean),
        )
        return Areas(predictor, field_variance, means["risk"], statistics)
