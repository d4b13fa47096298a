"""The scenarios: section 4 of Lee and Davies, and others in which the exposures depend on the confounders.

Each function takes the eight confounders on the unit interval, as z[1] to z[8]. The first four are independent in
space and the rest are not.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np
from scipy.special import expit

from distcar.arrays import Floats

Confounders = Mapping[int, Floats]
Function = Callable[[Confounders], Floats]

RARE, COMMON, VERY_RARE = (10.0, 25.0), (100.0, 200.0), (1.0, 3.0)
GOOD, POOR = 0.95, 0.60


def _sigmoid(x: Floats) -> Floats:
    return expit(12 * x - 6)


def _unit(values: Floats) -> Floats:
    return (values - values.mean()) / values.std()


def _paper(z: Confounders) -> Floats:
    return 3 * _sigmoid(z[1]) + 2 * (z[3] * z[6] - 0.4) ** 2 + np.cos(2 * np.pi * z[7]) + z[8]


def _straight(z: Confounders) -> Floats:
    return 0.5 * z[1] - z[3] + 2 * z[7] - 0.1 * z[8]


@dataclass(frozen=True)
class Scenario:
    """`controlled` is the confounders' share of the variance of m + phi.

    `drivers` are the functions of the confounders that make up `dependence` of each exposure's variance.
    Scenarios for `development` were used in designing `debiased`, so they flatter it and are not run by default.
    """

    expected: tuple[float, float] = COMMON
    controlled: float = GOOD
    confounding: Function = _paper
    curve: Literal["linear", "sigmoidal"] = "linear"
    effect: float = 0.2
    drivers: tuple[Function, Function] | None = None
    dependence: float = 0.5
    development: bool = False

    def erf(self, exposure: Floats) -> Floats:
        return self.effect * (exposure if self.curve == "linear" else _sigmoid(exposure))


def _shared(first: Function, second: Function, *, weight: float = 0.0, development: bool = False) -> Scenario:
    """Each exposure follows one function, and the outcome has `weight` of both on top of the paper's confounding."""
    return Scenario(
        confounding=lambda z: _paper(z) + weight * (_unit(first(z)) + _unit(second(z))),
        drivers=(first, second),
        development=development,
    )


SCENARIOS: dict[str, Scenario] = {
    **{
        f"{prevalence}-{control}{suffix}": Scenario(expected, controlled, curve=curve)  # type: ignore[arg-type]
        for (suffix, curve), (control, controlled), (prevalence, expected) in product(
            [("", "linear"), ("-sigmoidal", "sigmoidal")],
            [("good", GOOD), ("poor", POOR)],
            [("rare", RARE), ("common", COMMON)],
        )
    },
    "linear-confounders": Scenario(confounding=_straight),
    "no-effect": Scenario(effect=0.0),
    "small-counts": Scenario(expected=VERY_RARE),
    "additive": _shared(
        lambda z: _unit(np.exp(3 * z[1])) + _unit(np.abs(z[7] - 0.45)) + _unit(np.sin(9 * z[2])),
        lambda z: _unit(np.sqrt(z[1])) - _unit(z[7] * (1 - z[7])) + _unit(np.maximum(z[5], 0.55)),
        weight=0.3,
    ),
    "thresholds": _shared(
        lambda z: _unit(np.floor(6 * z[1])) + _unit(1.0 * (np.abs(z[7] - 0.5) > 0.17)),
        lambda z: _unit(1.0 * (z[1] > 0.58)) + _unit(1.0 * ((z[4] < 0.42) | (z[6] > 0.66))),
        weight=0.5,
    ),
    "interactions": _shared(
        lambda z: _unit(z[1]) + _unit(np.sin(8 * z[2]) * (z[5] - 0.5)) + _unit(np.minimum(z[3], z[8])),
        lambda z: _unit(z[1]) + _unit(z[4] / (0.2 + z[6])) + _unit(_unit(z[2]) * _unit(z[3]) * (z[7] > 0.5)),
        weight=0.7,
    ),
    "ridges": _shared(
        lambda z: _unit(np.cos(_unit(z[2]) + _unit(z[3]) - _unit(z[5]))) + _unit(z[1]),
        lambda z: _unit(np.abs(_unit(z[4]) - _unit(z[6]) + _unit(z[8]))) + _unit(z[1]),
        weight=0.7,
    ),
    "development-additive": _shared(
        lambda z: _unit(_sigmoid(z[1])) + _unit(np.cos(2 * np.pi * z[7])) + _unit(z[8]),
        lambda z: _unit(z[1]) + _unit((z[7] - 0.5) ** 2) + _unit(z[8]),
        development=True,
    ),
    "development-thresholds": _shared(
        lambda z: _unit(1.0 * (z[1] > 0.5)) + _unit(1.0 * (z[2] > 0.6)),
        lambda z: _unit(1.0 * (z[1] > 0.4)) + _unit(1.0 * (z[3] > 0.5) * (z[7] > 0.45)),
        weight=0.5,
        development=True,
    ),
    "development-interactions": _shared(
        lambda z: _unit(z[1]) + _unit(_unit(z[2]) * _unit(z[4])),
        lambda z: _unit(z[1]) + _unit(_unit(z[3]) * _unit(z[5])) + _unit(np.hypot(z[2] - 0.5, z[6] - 0.5)),
        weight=0.7,
        development=True,
    ),
}

DEFAULT_SCENARIOS = tuple(name for name, scenario in SCENARIOS.items() if not scenario.development)
