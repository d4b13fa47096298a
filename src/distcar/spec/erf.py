"""Jobs that estimate an exposure-response function."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, PositiveFloat, model_validator

from distcar.errors import InputError, some_of
from distcar.spec.base import Count, Engine, Many, StudySpec
from distcar.spec.priors import parse_priors

T = TypeVar("T")

Method = Literal["spar-forest", "debiased", "glmm", "one-pass"]
Shape = Literal["linear", "smooth", "berkson"]
Spatial = Literal["bym2", "leroux"]
# With fewer, some areas are in every tree's sample and have no out-of-bag prediction.
Trees = Annotated[int, Field(ge=20)]


class ErfSpec(StudySpec):
    """One model for each outcome, exposure, shape and method."""

    kind: Literal["erf"] = "erf"
    outcome: Many[str] = Field(min_length=1, description="Columns of counts.")
    expected: Many[str] = Field([], description="Expected counts: one column, or one for each outcome.")
    population: Many[str] = Field([], description="People at risk, in place of expected counts.")
    exposure: Many[str] = Field(min_length=1, description="Exposure columns, each in a model of its own.")
    joint: bool = Field(False, description="Put all the exposures in one model.")
    confounders: Many[str] = Field([], description="Columns to adjust for.")
    linear: Many[str] = Field([], description="Confounders that enter as linear terms, outside the forest.")
    shape: Many[Shape] = Field(["linear"], min_length=1, description="Form of the exposure's effect.")
    increment: Many[PositiveFloat] = Field(
        [], description="Rise in exposure that a relative risk refers to: one, or one each. Default: 1."
    )
    method: Many[Method] = Field(["spar-forest", "debiased"], min_length=1, description="The methods.")
    censored_below: Many[Count] = Field([], description="Missing counts are below this: one, or one for each outcome.")
    error_sd: Many[PositiveFloat] = Field([], description="Berkson: sd of each exposure's error.")
    measured: Many[str] = Field(
        [], description="Berkson: measured values of each exposure, where there are any, to estimate that sd."
    )
    spatial: Spatial = Field("bym2", description="Prior for the spatial effect.")
    prior: Many[str] = Field([], description="Priors, each written like 'sd=pc(1, 0.01)'.")
    threshold: PositiveFloat = Field(1.0, description="Risk that exceedance probabilities refer to.")
    neighbours: Count | None = Field(None, description="Without boundaries or a graph: link the D nearest.")
    trees: Trees = Field(1000, description="Trees in a forest.")
    mtry: Many[Count] = Field([], description="Confounders tried at each split; several are tuned.")
    min_node: Many[Count] = Field([], description="Split nodes larger than this; several are tuned.")
    iterations: Count = Field(30, description="Most rounds of forest and spatial model.")
    tolerance: PositiveFloat = Field(0.0005, description="Stop when the mean change in the ERF is below this.")
    engine: Engine = Field("laplace", description="Posterior engine.")
    chains: int = Field(4, ge=2, description="With the pymc engine: number of chains.")
    draws: int = Field(1000, ge=100, description="With the pymc engine: draws kept from each chain.")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if bool(self.expected) == bool(self.population):
            raise InputError("Give either 'expected' (--expected) or 'population' (--population), and not both.")
        for setting in ("outcome", "exposure", "shape", "method"):
            values = getattr(self, setting)
            if repeated := [value for value in dict.fromkeys(values) if values.count(value) > 1]:
                raise InputError(f"--{setting} names {some_of(repeated)} twice. Name each once.")
        for setting in ("expected", "population", "censored_below"):
            one_each(getattr(self, setting), setting, self.outcome, "outcome")
        for setting in ("increment", "error_sd", "measured"):
            one_each(getattr(self, setting), setting, self.exposure, "exposure")
        check_error_settings(self.shape, self.error_sd, self.measured)
        parse_priors(self.prior, self.spatial)
        return self


def one_each(values: Sequence[T], setting: str, owners: Sequence[str], owner: str) -> list[T | None]:
    """A setting given once, or once for each outcome or exposure, as one value each; None if it is not given."""
    if len(values) == len(owners):
        return list(values)
    if len(values) > 1 or (values and setting == "measured"):
        either = "" if setting == "measured" else "one, or "
        raise InputError(
            f"--{setting.replace('_', '-')} has {len(values)} values. Give {either}one for each {owner} "
            f"({some_of(owners)})."
        )
    return [values[0] if values else None] * len(owners)


def check_error_settings(shapes: Sequence[Shape], error_sd: Sequence[float], measured: Sequence[str]) -> None:
    if "berkson" in shapes and bool(error_sd) == bool(measured):
        raise InputError(
            "--shape berkson needs the sd of the exposure's error: give either --error-sd, or --measured with a "
            "column of measured values to estimate it from."
        )
    if "berkson" not in shapes and (error_sd or measured):
        raise InputError("--error-sd and --measured describe a Berkson error. Add --shape berkson, or leave them out.")
