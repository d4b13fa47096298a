"""Jobs that estimate an exposure-response function."""

from collections.abc import Sequence
from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from distcar.errors import InputError
from distcar.spec.base import Count, Many
from distcar.spec.outcome import OutcomeSpec, Trees, one_each, refuse_repeats

Method = Literal["spar-forest", "debiased", "glmm", "one-pass"]
Shape = Literal["linear", "smooth", "berkson"]


class ErfSpec(OutcomeSpec):
    """One model for each outcome, exposure, shape and method."""

    kind: Literal["erf"] = "erf"
    exposure: Many[str] = Field(min_length=1, description="Exposure columns, each in a model of its own.")
    joint: bool = Field(False, description="Put all the exposures in one model.")
    confounders: Many[str] = Field([], description="Columns to adjust for.")
    linear: Many[str] = Field([], description="Confounders that enter as linear terms, outside the forest.")
    shape: Many[Shape] = Field(["linear"], min_length=1, description="Form of the exposure's effect.")
    increment: Many[PositiveFloat] = Field(
        [], description="Rise in exposure that an effect refers to: one, or one each. Default: 1."
    )
    method: Many[Method] = Field(["spar-forest", "debiased"], min_length=1, description="The methods.")
    error_sd: Many[PositiveFloat] = Field([], description="Berkson: sd of each exposure's error.")
    measured: Many[str] = Field(
        [], description="Berkson: measured values of each exposure, where there are any, to estimate that sd."
    )
    threshold: PositiveFloat = Field(
        1.0, description="Exceedance probabilities refer to this multiple of the usual risk."
    )
    trees: Trees = Field(1000, description="Trees in a forest.")
    mtry: Many[Count] = Field([], description="Confounders tried at each split; several are tuned.")
    min_node: Many[Count] = Field([], description="Split nodes larger than this; several are tuned.")
    iterations: Count = Field(30, description="Most rounds of forest and spatial model.")
    tolerance: PositiveFloat = Field(0.0005, description="Stop when the mean change in the ERF is below this.")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for setting in ("exposure", "shape", "method"):
            refuse_repeats(getattr(self, setting), setting)
        for setting in ("increment", "error_sd", "measured"):
            one_each(getattr(self, setting), setting, self.exposure, "exposure")
        check_error_settings(self.shape, self.error_sd, self.measured)
        return self


def check_error_settings(shapes: Sequence[Shape], error_sd: Sequence[float], measured: Sequence[str]) -> None:
    if "berkson" in shapes and bool(error_sd) == bool(measured):
        raise InputError(
            "--shape berkson needs the sd of the exposure's error: give either --error-sd, or --measured with a "
            "column of measured values to estimate it from."
        )
    if "berkson" not in shapes and (error_sd or measured):
        raise InputError("--error-sd and --measured describe a Berkson error. Add --shape berkson, or leave them out.")
