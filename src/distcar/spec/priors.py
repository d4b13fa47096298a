"""Priors as users write them: `name=family(numbers)`."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from distcar.errors import InputError, suggest


@dataclass(frozen=True)
class Prior:
    family: str
    parameters: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{value:g}' for value in self.parameters)})"

    def in_units_of(self, unit: float) -> "Prior":
        """The prior of `unit` times an sd that has this one."""
        first, *rest = self.parameters
        scaled = (first, rest[0] * unit**2) if self.family == "gamma" else (first * unit, *rest)
        return Prior(self.family, scaled)


@dataclass(frozen=True)
class _Family:
    usage: str
    arity: int
    is_legal: Callable[..., bool] = lambda *values: min(values) > 0


_FOR_SD = {
    "half-normal": _Family("half-normal(s) with s > 0", 1),
    "pc": _Family("pc(u, a) for P(sd > u) = a, with u > 0 and 0 < a < 1", 2, lambda u, a: u > 0 and 0 < a < 1),
    "gamma": _Family("gamma(shape, rate) for the precision, both above 0", 2),
}
_FOR_RHO = {
    "pc": _Family("pc(u, a) for P(rho < u) = a, both between 0 and 1", 2, lambda u, a: 0 < u < 1 and 0 < a < 1),
    "beta": _Family("beta(a, b), both above 0", 2),
    "logit-normal": _Family("logit-normal(mean, sd) with sd > 0", 2, lambda mean, sd: sd > 0),
}
_FOR_COEFFICIENT = {"normal": _Family("normal(0, sd) with sd > 0", 2, lambda mean, sd: mean == 0 and sd > 0)}

_FAMILIES = {
    "sd": _FOR_SD,
    "rho": _FOR_RHO,
    "period": _FOR_SD,
    "period_rho": {name: _FOR_RHO[name] for name in ("beta", "logit-normal")},
    "interaction": _FOR_SD,
    "smooth": _FOR_SD,
    "region": _FOR_SD,
    "noise": _FOR_SD,
    "overdispersion": _FOR_SD,
    "intercept": _FOR_COEFFICIENT,
    "coefficient": _FOR_COEFFICIENT,
}
_SYNTAX = re.compile(r"\s*(\w+)\s*=\s*([\w-]+)\s*\(([^()]*)\)\s*")


def parse_priors(texts: Iterable[str], spatial: str, space_time: str | None = None) -> dict[str, Prior]:
    priors: dict[str, Prior] = {}
    for text in texts:
        name, prior = _parse(text)
        if name in priors:
            raise InputError(f"The prior for '{name}' is given twice. Keep one.")
        priors[name] = prior
    if (spatial != "bym2" or space_time == "ar1") and "rho" in priors and priors["rho"].family == "pc":
        setting = "--space-time ar1" if space_time == "ar1" else "--spatial leroux"
        raise InputError(f"The pc prior for rho belongs to BYM2. With {setting}, use beta or logit-normal.")
    return priors


def _parse(text: str) -> tuple[str, Prior]:
    parts = _SYNTAX.fullmatch(text.lower())
    if parts is None:
        raise InputError(f"The prior '{text}' is not written as name=family(numbers), such as 'sd=pc(1, 0.01)'.")
    name, family, numbers = parts.groups()
    if name not in _FAMILIES:
        raise InputError(f"No prior can be set for '{name}'. {suggest(name, _FAMILIES)}")
    if family not in _FAMILIES[name]:
        raise InputError(f"'{family}' is not a prior for '{name}'. {suggest(family, _FAMILIES[name])}")
    rule = _FAMILIES[name][family]
    try:
        values = tuple(float(number) for number in numbers.split(","))
    except ValueError:
        values = ()
    if len(values) != rule.arity or not all(map(math.isfinite, values)) or not rule.is_legal(*values):
        raise InputError(f"The prior '{text}' should be {rule.usage}.")
    return name, Prior(family, values)
