"""The posterior as a weighted sum over nodes of the hyperparameters, gathered node by node so that none is kept."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp, softmax

from distcar.arrays import Floats
from distcar.posterior.conditional import PREDICTOR, Conditional
from distcar.posterior.design import Design
from distcar.posterior.hyperparameters import Hyperparameter, Values
from distcar.posterior.likelihoods.base import Likelihood, Tilted
from distcar.posterior.result import Draws, FitStatistics, Marginals, Posterior, Skewed, Start

_COEFFICIENTS, _HELD_OUT = "coefficients", "held out"
_AVERAGED = ("level", "squared_level", "log_likelihood", "squared_log_likelihood", "likelihood")

# What is averaged, and to which power.
Key = tuple[str, int]


@dataclass(frozen=True)
class Summary:
    """What is kept of one node: the coefficients, and perhaps the means or all that `Marginals` needs."""

    coefficients: Floats
    covariance: Floats
    effect_means: dict[str, Floats] = field(default_factory=dict)
    predictor_mean: Floats | None = None
    effect_variances: dict[str, Floats] = field(default_factory=dict)
    rows: tuple[Tilted, tuple[Floats, Floats], Floats] | None = None

    @classmethod
    def of(cls, latent: Conditional) -> "Summary":
        return cls(latent.coefficients, latent.covariance)

    def with_means(self, latent: Conditional) -> "Summary":
        return replace(self, effect_means=latent.effect_means, predictor_mean=latent.predictor_mean)

    def with_rows(self, latent: Conditional, tilted: Tilted, noise: Floats, variances: Collection[str]) -> "Summary":
        return replace(
            self,
            effect_means=latent.effect_means,
            predictor_mean=tilted.mean,
            effect_variances={name: latent.effect_variance(name) for name in variances},
            rows=(tilted, latent.held_out, noise),
        )


class Mixture:
    """Moments are taken about the first node's means, which keeps the small differences between nodes exact."""

    def __init__(self, design: Design, likelihood: Likelihood, hyperparameters: Sequence[Hyperparameter]) -> None:
        self._design, self._likelihood, self._hyperparameters = design, likelihood, hyperparameters
        self._variances: list[str] = []
        self._nodes: list[Values] = []
        self._log_weights: list[float] = []
        self._effects: list[str] = []
        self._origins: dict[str, Floats] = {}
        self._means: dict[Key, Floats] = {}
        self._log_masses: dict[Key, float] = {}

    @property
    def nodes(self) -> list[Values]:
        return self._nodes

    @property
    def weights(self) -> Floats:
        return softmax(self._log_weights)

    def add(self, at: Values, log_weight: float, found: Summary) -> None:
        """Count a node towards the hyperparameters, and towards whatever its summary has."""
        self._nodes.append(at)
        self._log_weights.append(log_weight)
        held = [at[name] for name in self._design.held_by]
        shift = self._about_origin(_COEFFICIENTS, np.concatenate([found.coefficients, held]))
        second = np.outer(shift, shift)
        width = len(found.coefficients)
        second[:width, :width] += found.covariance
        moments = {(_COEFFICIENTS, 1): shift, (_COEFFICIENTS, 2): second}
        if found.predictor_mean is not None:
            self._effects, self._variances = list(found.effect_means), list(found.effect_variances)
            means = found.effect_means | {PREDICTOR: found.predictor_mean}
            moments |= {(name, 1): self._about_origin(name, mean) for name, mean in means.items()}
            moments |= {(name, 2): own + moments[name, 1] ** 2 for name, own in found.effect_variances.items()}
        if found.rows is not None:
            tilted, (held_mean, held_variance), noise = found.rows
            held_out, shift = self._about_origin(_HELD_OUT, held_mean), moments[PREDICTOR, 1]
            moments |= {(name, 1): getattr(tilted, name) for name in _AVERAGED} | {
                (_HELD_OUT, 1): held_out,
                (_HELD_OUT, 2): held_variance + held_out**2,
                (PREDICTOR, 2): tilted.variance + shift**2,
                (PREDICTOR, 3): tilted.third + shift * (3 * tilted.variance + shift**2),
                ("noise", 1): noise,
            }
        self._gather(log_weight, moments)

    def _gather(self, log_weight: float, moments: dict[Key, Floats]) -> None:
        for key, value in moments.items():
            self._log_masses[key] = np.logaddexp(self._log_masses.get(key, -np.inf), log_weight)
            share = np.exp(log_weight - self._log_masses[key])
            self._means[key] = (1 - share) * self._means.get(key, value) + share * value

    def _about_origin(self, name: str, value: Floats) -> Floats:
        return value - self._origins.setdefault(name, value)

    def _mean(self, name: str) -> Floats:
        return self._origins[name] + self._means[name, 1]

    def _variance(self, name: str) -> Floats:
        return np.maximum(self._means[name, 2] - self._means[name, 1] ** 2, 0.0)

    def posterior(self, start: Start, draws: Draws | None, log_volume: float | None) -> Posterior:
        """`log_volume` turns the sum of the weights into an integral."""
        shift = self._means[_COEFFICIENTS, 1]
        links = {one.name: one.link for one in self._hyperparameters if one.name not in self._design.held_by}
        return Posterior(
            labels=self._design.labels,
            places=self._design.places,
            coefficients=self._design.in_own_units(self._mean(_COEFFICIENTS)),
            covariance=self._design.covariance_in_own_units(self._means[_COEFFICIENTS, 2] - np.outer(shift, shift)),
            links=links,
            nodes={name: np.array([node[name] for node in self._nodes]) for name in links},
            weights=self.weights,
            effects={name: self._mean(name) for name in self._effects},
            predictor_mean=self._mean(PREDICTOR),
            start=start,
            draws=draws,
            marginals=self._marginals(start.hyperparameters) if (PREDICTOR, 2) in self._means else None,
            log_evidence=None if log_volume is None else float(logsumexp(self._log_weights) + log_volume),
        )

    def _marginals(self, mode: Values) -> Marginals:
        means = self._means
        first, second, third = (means[PREDICTOR, power] for power in (1, 2, 3))
        predictor = Skewed.from_moments(first, second, third, self._origins[PREDICTOR])
        averages = {name: means[name, 1] for name in _AVERAGED}
        return Marginals(
            predictor,
            averages["level"],
            np.sqrt(np.maximum(averages["squared_level"] - averages["level"] ** 2, 0.0)),
            (self._mean(_HELD_OUT), self._variance(_HELD_OUT)),
            means["noise", 1],
            {name: self._variance(name) for name in self._variances},
            FitStatistics.from_rows(averages, self._likelihood.log_density(predictor.mean, mode)),
        )
