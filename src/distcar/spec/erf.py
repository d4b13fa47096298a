"""Jobs that estimate an exposure-response function."""

from typing import Literal

from pydantic import Field, PositiveFloat

from distcar.spec.base import Count, Engine, Many, StudySpec

Method = Literal["spar-forest", "debiased", "glmm", "one-pass"]
Shape = Literal["linear", "smooth", "berkson"]
Spatial = Literal["bym2", "leroux"]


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
    censored_below: Count | None = Field(None, description="Missing counts are known to be below this.")
    error_sd: Many[PositiveFloat] = Field([], description="Berkson: sd of each exposure's error.")
    measured: Many[str] = Field(
        [], description="Berkson: measured values of each exposure, where there are any, to estimate that sd."
    )
    spatial: Spatial = Field("bym2", description="Prior for the spatial effect.")
    prior: Many[str] = Field([], description="Priors, each written like 'sd=pc(1, 0.01)'.")
    threshold: PositiveFloat = Field(1.0, description="Risk that exceedance probabilities refer to.")
    neighbours: Count | None = Field(None, description="Without boundaries or a graph: link the D nearest.")
    trees: Count = Field(1000, description="Trees in a forest.")
    mtry: Many[Count] = Field([], description="Confounders tried at each split; several are tuned.")
    min_node: Many[Count] = Field([], description="Split nodes larger than this; several are tuned.")
    iterations: Count = Field(30, description="Most rounds of forest and spatial model.")
    tolerance: PositiveFloat = Field(0.0005, description="Stop when the mean change in the ERF is below this.")
    engine: Engine = Field("laplace", description="Posterior engine.")
    chains: Count = Field(4, description="With the pymc engine: number of chains.")
    draws: Count = Field(1000, description="With the pymc engine: draws kept from each chain.")
