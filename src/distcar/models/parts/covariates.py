"""The covariates of an outcome's model, read from a study and encoded. In `erf` they are the confounders."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcar.arrays import Bools, Floats
from distcar.compute import Shared
from distcar.data.assembly.study import Study
from distcar.data.preparation.features import MOST_NAMED_LEVELS, Encoder, independent_columns
from distcar.errors import InputError, some_of
from distcar.forest.bins import Binned, Bins
from distcar.models.parts.outcome import Outcome
from distcar.posterior.terms import Slopes
from distcar.spec.priors import Prior

LINEAR = "linear"
# A slope has a prior sd of this many units of the predictor over its covariate's range. It matters only for a category
# with no cases, whose slope would otherwise run to minus infinity.
SLOPE_PRIOR_SD = 10.0
# The variances need a few areas beyond those that the slopes use up.
SPARE_AREAS = 5


def coefficient_sd(priors: Mapping[str, Prior], name: str) -> float:
    """The sd of the user's normal prior for the "intercept" or each "coefficient"; NaN if there is none."""
    return priors[name].parameters[1] if name in priors else np.nan


@dataclass(frozen=True, eq=False)
class Encoded:
    """Encoded covariates. `sources` are the table's columns, and `baseline` marks each category's first level."""

    matrix: Floats
    names: tuple[str, ...]
    sources: tuple[str, ...]
    baseline: Bools

    @cached_property
    def binned(self) -> Shared[Binned]:
        return Shared(Bins.fit(self.matrix).apply(self.matrix))


@dataclass(frozen=True, eq=False)
class Covariates:
    """`flexible` may have any effect, and `linear` only a slope. One job's models all share them."""

    flexible: Encoded
    linear: Encoded
    given: tuple[str, ...]
    role: str
    notes: tuple[str, ...]

    def slopes(
        self, outcome: Outcome, priors: Mapping[str, Prior], *, all_of_them: bool, others: int = 0
    ) -> tuple[Slopes, list[str]]:
        """The linear term of an outcome's model, which has some `others` too, and a note on any column left out."""
        parts, rows = [self.linear, self.flexible] if all_of_them else [self.linear], outcome.likelihood.informative
        matrix = np.column_stack([part.matrix[:, ~part.baseline] for part in parts])
        names = np.concatenate([np.array(part.names, dtype=object)[~part.baseline] for part in parts])
        keep = independent_columns(matrix[rows])
        if keep.sum() + others + SPARE_AREAS > rows.sum():
            raise InputError(
                f"{rows.sum()} areas with '{outcome.name}' are too few for {keep.sum()} {self.role}s. Use fewer."
            )
        given = coefficient_sd(priors, "coefficient")
        sds = np.where(
            np.isnan(given), SLOPE_PRIOR_SD * outcome.likelihood.unit / np.ptp(matrix[:, keep], axis=0), given
        )
        note = f"Gave no slope to {some_of(names[~keep])}: constant, or a combination of the other {self.role}s."
        return Slopes(LINEAR, matrix[:, keep], tuple(names[keep]), sds), [] if keep.all() else [note]


def read_covariates(study: Study, flexible_ones: Sequence[str], linear: Sequence[str], role: str) -> Covariates:
    """Missing values are imputed from all the covariates together. `role` is what messages call one."""
    straight = [study.column(name, f"linear {role}") for name in linear]
    given = list(dict.fromkeys([*(study.column(name, role) for name in flexible_ones), *straight]))
    for name in given:
        column = study.table[name]
        if column.dtype.name == "category" and column.nunique() > min(MOST_NAMED_LEVELS, len(column) // 2):
            raise InputError(
                f"The {role} '{name}' is text with {column.nunique():,} different values in {len(column):,} "
                "areas. Group them into fewer categories, or leave it out."
            )
    encoder = Encoder.fit(table := study.features(given))
    matrix = encoder.transform(table)
    names, sources = np.array(encoder.names, dtype=object), np.array(encoder.sources, dtype=object)
    is_linear = np.isin(sources, straight)
    flexible, fixed = (
        Encoded(np.ascontiguousarray(matrix[:, keep]), tuple(names[keep]), tuple(sources[keep]), encoder.baseline[keep])
        for keep in (~is_linear, is_linear)
    )
    return Covariates(flexible, fixed, tuple(given), role, encoder.notes)
