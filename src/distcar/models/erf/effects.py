"""One exposure's effects, curve and sensitivity, as tables."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from distcar.arrays import Floats
from distcar.models.erf.assessment import Assessment
from distcar.models.erf.function import ResponseFunction
from distcar.models.erf.problem import Problem
from distcar.models.erf.sensitivity import e_value, robustness_value
from distcar.models.erf.within_between import POOLED
from distcar.models.parts.outcome_fit import stacked
from distcar.posterior.result import Posterior

ITERATION_POINTS = 21
# A curve is summed up by its rise between these quantiles of the exposure.
CURVE_ENDS = (0.05, 0.95)
# The chance of a warning that the effect changes with scale, when it does not.
SCALE_P_VALUE = 0.02
# The same for a warning that the effects within and between areas differ.
DIFFERENCE_P_VALUE = 0.05
# In sds. A bias of this size makes a 95% interval miss about twice as often as it should.
NOTABLE_TREND_SHIFT = 0.7
# The columns of release 0.1.0 come first in effects.csv and erf.csv, then the shape, and then these.
LATER_COLUMNS = (
    *("measure", "model_sd", "e_value", "e_value_limit", "robustness_value", "strongest_confounder", "times_strongest"),
    *("category", "subgroup", "p_difference", "reference", "rr_median", "lower_median", "upper_median"),
)


@dataclass(frozen=True, eq=False)
class ExposureTables:
    """`posterior` is the one to publish, and `modelled` the method's own. The column `rr` holds the family's
    measure."""

    problem: Problem
    index: int
    posterior: Posterior
    modelled: Posterior
    assessment: Assessment
    level: float

    @property
    def _function(self) -> ResponseFunction:
        return self.problem.functions[self.index]

    @property
    def _own(self) -> slice:
        """This exposure's part of the assessment's lists."""
        first = sum(len(g.slopes) for g in self.problem.functions[: self.index])
        return slice(first, first + len(self._function.slopes))

    @property
    def _increment(self) -> float:
        return 1.0 if self._function.exposure.categories else float(self._function.exposure.increment)

    def _measured(self, rows: Floats) -> pd.DataFrame:
        found, effect_of = self.posterior.contrasts(rows, self.level), self.problem.likelihood.words.effect_of
        return pd.DataFrame(
            {"rr": effect_of(found.mean), "lower": effect_of(found.lower), "upper": effect_of(found.upper)}
        )

    @cached_property
    def effects(self) -> pd.DataFrame:
        """A row for each slope, and for each subgroup's reference band. A curve has none."""
        g, likelihood = self._function, self.problem.likelihood
        rows = self.posterior.rows({g.slope_term.name: np.eye(len(g.slopes))})
        slope, model_sd = self.posterior.contrasts(rows, self.level), self.modelled.contrasts(rows, self.level).sd
        nearest = np.clip(0.0, slope.lower, slope.upper)
        freedom = max(int(self.problem.live.sum()) - len(self.posterior.labels), 2)
        strongest = [
            max(shifts.items(), key=lambda item: abs(item[1]), default=(None, np.nan))
            for shifts in self.assessment.omitted[self._own]
        ]
        table = pd.DataFrame({"coefficient": slope.mean, "sd": slope.sd, "increment": self._increment})
        table = table.join(self._measured(self._increment * rows)).assign(
            p_value=2 * ndtr(-abs(slope.mean / slope.sd)),
            measure=likelihood.words.effect,
            model_sd=model_sd,
            e_value=e_value(likelihood.as_risk_ratio(self._increment * slope.mean)),
            e_value_limit=e_value(likelihood.as_risk_ratio(self._increment * nearest)),
            robustness_value=robustness_value(slope.mean / model_sd, freedom),
            strongest_confounder=[name for name, _ in strongest],
            times_strongest=np.abs(slope.mean) / np.maximum(np.abs([shift for _, shift in strongest]), 1e-300),
            category=[one.category for one in g.slopes],
            subgroup=[one.subgroup for one in g.slopes],
            p_difference=self._p_difference(rows),
        )
        return table.iloc[:0] if g.shape == "smooth" else self._with_reference_rows(table)

    def _p_difference(self, rows: Floats) -> float:
        """Wald's test that every subgroup has the same slopes."""
        first, *others = np.split(rows, len(self._function.subgroups))
        if not others:
            return np.nan
        differences = np.vstack([other - first for other in others])
        mean = differences @ self.posterior.coefficients
        return float(
            chdtrc(len(mean), mean @ np.linalg.solve(differences @ self.posterior.covariance @ differences.T, mean))
        )

    def _with_reference_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        g, words = self._function, self.problem.likelihood.words
        if not g.exposure.categories:
            return table
        keys = pd.DataFrame(
            [(subgroup, band) for subgroup in g.subgroups for band in g.exposure.categories],
            columns=["subgroup", "category"],
        )
        none = dict.fromkeys(("rr", "lower", "upper"), words.no_effect) | dict.fromkeys(
            ("coefficient", "sd", "model_sd"), 0.0
        )
        shared = {"increment": 1.0, "measure": words.effect, "p_difference": table["p_difference"][0]}
        return keys.merge(table, how="left")[list(table)].fillna(none | shared)

    def curve(self) -> pd.DataFrame:
        """Relative to the reference, and to the median exposure. Categories of text have no curve."""
        g, parts = self._function, []
        grid, median = g.grid(), float(np.median(g.exposure.values[g.exposed]))
        for code, subgroup in enumerate(g.subgroups):
            own, central = (self._measured(g.rows(grid, self.posterior, code, against)) for against in (None, median))
            keys = {
                "measure": self.problem.likelihood.words.effect,
                "subgroup": subgroup,
                "reference": g.exposure.reference,
            }
            parts.append(pd.DataFrame({"x": grid}).join(own).assign(**keys).join(central.add_suffix("_median")))
        return pd.concat(parts, ignore_index=True).iloc[: 0 if g.exposure.is_text else None]

    def iterations(self, rounds: tuple[tuple[Floats, float], ...]) -> pd.DataFrame:
        grid = self._function.grid(ITERATION_POINTS)
        rows, effect_of = self._function.rows(grid, self.posterior), self.problem.likelihood.words.effect_of
        frames = [
            pd.DataFrame({"iteration": number, "change": change, "x": grid, "rr": effect_of(rows @ coefficients)})
            for number, (coefficients, change) in enumerate(rounds or ((self.posterior.coefficients, np.nan),), start=1)
        ]
        return pd.concat(frames, ignore_index=True)

    def rises(self) -> list[dict[str, Any]]:
        """The contrasts that sum the effect up, for the findings."""
        g = self._function
        keys = [
            {"exposure": g.exposure.name, "widening": one.factor, "because": one.because}
            | ({"lag": g.exposure.lag} if g.exposure.lag else {})
            for one in self.assessment.widenings[self._own]
        ]
        if g.shape == "smooth":
            low, high = np.quantile(g.exposure.values[g.exposed], CURVE_ENDS)
            (found,) = self._measured(g.rows(np.array([high]), self.posterior, against=low)).to_dict("records")
            return [keys[0] | {"from": low, "to": high} | found]
        names = ["rr", "lower", "upper", "category", "subgroup", "p_difference", "e_value", "e_value_limit"]
        names += ["strongest_confounder", "times_strongest"]
        reference = g.exposure.categories and g.exposure.categories[g.exposure.band(g.exposure.reference)]
        about = {"against": reference} if reference else {"rise": self._increment}
        rows = self.effects.dropna(subset="p_value")[names].to_dict("records")
        return [key | about | row for key, row in zip(keys, rows, strict=True)]

    @cached_property
    def scales(self) -> pd.DataFrame:
        """The effect as ever finer spatial variation is adjusted away. `z` is its change, in sds of that change."""
        found = self.assessment.scales[self._own][0]
        if found is None or self._function.shape == "smooth":
            return pd.DataFrame(
                columns=["steps", "distance", "coefficient", "sd", "rr", "lower", "upper", "z"], dtype=float
            )
        slope = self.effects.dropna(subset="p_value").iloc[0]
        mean, sd = slope["coefficient"] + found["shift"], slope["sd"] * found["growth"]
        sd_of_change = np.sqrt(np.maximum(sd**2 - slope["sd"] ** 2, 0))
        return found[["steps", "distance"]].assign(
            coefficient=mean,
            sd=sd,
            **self._limits(mean, sd),
            z=found["shift"] / sd_of_change.where(sd_of_change > 0),
        )

    @cached_property
    def within_between(self) -> pd.DataFrame:
        """A panel's slopes in two parts. For a curve, they are of its straight part.

        The pooled slope has no interval, since a regression's own would be far too narrow.
        """
        g, found, pooled = self._function, self.assessment.comparisons, self.assessment.pooled
        assert found is not None and pooled is not None
        found = stacked(
            [found, pd.DataFrame({"slope": range(len(pooled)), "comparison": POOLED, "coefficient": pooled})]
        )
        found = found.reindex(columns=["slope", "comparison", "coefficient", "sd", "share", "z"])
        found = found[found["slope"].between(self._own.start, self._own.stop - 1)]
        found = found.sort_values("slope", kind="stable", ignore_index=True)
        places = found["slope"].to_numpy(int) - self._own.start
        mean, sd = found["coefficient"].astype(float), found["sd"].astype(float) * self._unheld[places]
        return found[["comparison"]].assign(
            coefficient=mean,
            sd=sd,
            increment=self._increment,
            **self._limits(mean, sd),
            p_value=2 * ndtr(-abs(mean / sd)),
            share=found["share"],
            category=[g.slopes[place].category for place in places],
            subgroup=[g.slopes[place].subgroup for place in places],
            p_difference=2 * ndtr(-abs(found["z"].astype(float) / self._unheld[places])),
        )

    @property
    def _unheld(self) -> Floats:
        """How much more doubt the method has about each slope than there is with its variances and terms held."""
        g = self._function
        rows = self.modelled.rows({g.slope_term.name: np.eye(len(g.slopes))})
        return np.maximum(self.modelled.contrasts(rows, self.level).sd / self.assessment.held_sds[self._own], 1.0)

    def _limits(self, mean: pd.Series, sd: pd.Series) -> dict[str, Floats]:
        reach, effect_of = ndtri((1 + self.level) / 2) * sd, self.problem.likelihood.words.effect_of
        ends = {"rr": mean, "lower": mean - reach, "upper": mean + reach}
        return {name: effect_of(self._increment * values) for name, values in ends.items()}

    def panel_warnings(self) -> list[str]:
        if self.assessment.comparisons is None:
            return []
        g, table, measure = self._function, self.within_between, self.problem.likelihood.words.effect
        warnings = []
        if len(differing := table[table["p_difference"] < DIFFERENCE_P_VALUE / len(g.slopes)]):
            _, (within, between) = zip(*differing.nsmallest(2, "p_difference").sort_index().iterrows(), strict=True)
            part = ", ".join(within[["category", "subgroup"]].dropna())
            warnings.append(
                f"the effect of {g.exposure.name}{f' ({part})' * bool(part)} within areas differs from that between "
                f"them: its {measure} is {within['rr']:.4g} as an area's exposure changes, but {between['rr']:.4g} "
                "between areas that differ in their usual exposure. The overall figure mixes the two. A lasting "
                "difference between areas that is not in the table would do that. So would an effect that takes years "
                "to build up, or error in the exposure's changes."
            )
        if self.assessment.trend_shifts is not None:
            rows = self.posterior.rows({g.slope_term.name: np.eye(len(g.slopes))})
            moved = np.abs(
                self.assessment.trend_shifts[self._own] / self.posterior.contrasts(rows, self.level).sd
            ).max()
            warnings += [
                f"the effect of {g.exposure.name} rests partly on a trend that it shares with the outcome: comparing "
                f"areas only within periods moves it by {moved:.1f} sds. --space-time ar1 has no term for that trend. "
                "Leave the flag out."
            ] * bool(moved > NOTABLE_TREND_SHIFT)
        return warnings

    def scale_warnings(self) -> list[str]:
        scales = self.scales
        if len(scales) < 2:
            return []
        moved = (scales["coefficient"] - scales["coefficient"].iloc[0]).abs() > scales["sd"].iloc[0]
        changed = scales[moved & (scales["z"].abs() > -ndtri(SCALE_P_VALUE / 2 / (len(scales) - 1)))]
        if changed.empty:
            return []
        finest, measure = changed.iloc[-1], self.problem.likelihood.words.effect
        return [
            f"the effect of {self._function.exposure.name} changes with spatial scale: its {measure} is "
            f"{scales['rr'].iloc[0]:.4g} overall, but {finest['rr']:.4g} when only areas within about "
            f"{finest['steps']:.0f} neighbours of each other are compared. A confounder that is not in the table, and "
            "that varies smoothly, would do that. So would error in the exposure at fine scales, or people moving "
            "between areas. It does not show which figure is right."
        ]
