"""A small-area fit in plain words."""

from collections.abc import Mapping

import pandas as pd

from distcar.data.names import counted
from distcar.report.numbers import number, percent, short, with_interval
from distcar.report.trend_sections import last_with_data

_CHANGES = {"relative risk": "a factor of", "odds ratio": "an odds ratio of", "difference": "a difference of"}


def estimate_findings(tables: Mapping[str, pd.DataFrame], level: float) -> list[str]:
    """From one outcome's tables."""
    areas, regions, fit = tables["estimates"], tables["regions"], tables["fit"].iloc[0]
    in_time, when = [], ""
    if "trends" in tables:
        last = last_with_data(areas, regions)
        in_time, when = _in_time(tables, last, level), f" in {last}"
        areas, regions = areas[areas["period"] == last], regions[regions["period"] == last]
    whole, unseen = regions.iloc[-1], int(areas["observed_sd"].isna().sum())
    included = f", {unseen:,} of them with no usable value of their own," * bool(unseen)
    clear = (1 + level) / 2
    above = int((areas["exceedance"] > clear).sum())
    findings = [
        f"The {fit.measure} of {fit.outcome}{when} is "
        f"{with_interval(whole.estimate, whole.lower, whole.upper, level)} over the whole map. The estimates for its "
        f"{len(areas):,} areas{included} run from "
        f"{number(areas['estimate'].min())} to {number(areas['estimate'].max())}, where the raw values run from "
        f"{number(areas['observed'].min())} to {number(areas['observed'].max())}.",
        f"For {fit.outcome}{when}, {counted(above, 'area')} {'is' if above == 1 else 'are'} above "
        f"{short(fit.threshold, 4)} and {(areas['exceedance'] < 1 - clear).sum():,} below it, each with a probability "
        f"of at least {percent(clear)}. A typical area's estimate has {percent(round(1 / fit.precision_gain, 2))} of "
        "its raw value's standard error.",
    ]
    if len(named := regions.iloc[:-1].dropna(subset="estimate").sort_values("estimate")) > 1:
        low, high = (
            f"{row.region}, at {with_interval(row.estimate, row.lower, row.upper, level)}"
            for row in named.iloc[[0, -1]].itertuples()
        )
        findings.append(
            f"Of the {len(named):,} regions, {fit.outcome}{when} is highest in {high}, and lowest in {low}."
        )
    return [*in_time, *findings]


def _in_time(tables: Mapping[str, pd.DataFrame], last: str, level: float) -> list[str]:
    fit, trends, trend = tables["fit"].iloc[0], tables["trends"], tables["region_trends"].iloc[-1]
    whole, clear = tables["regions"][tables["regions"]["region"].isna()].dropna(subset="estimate"), (1 + level) / 2
    change = with_interval(
        trend.change, trend.change_lower, trend.change_upper, level, 3 * (trend.measure != "difference")
    )
    findings = [
        f"Over the whole map, the {fit.measure} of {fit.outcome} goes from "
        f"{number(whole['estimate'].iloc[0])} in {whole['period'].iloc[0]} "
        f"to {number(whole.loc[whole['period'] == last, 'estimate'].mean())} in {last}. From one period to the next, "
        f"the average change is {_CHANGES[trend.measure]} {change}.",
        f"The trend of {fit.outcome} is above the whole map's in "
        f"{counted((trends['above_map'] > clear).sum(), 'area')} "
        f"and below it in {(trends['above_map'] < 1 - clear).sum():,}, each with a probability of at least "
        f"{percent(clear)}.",
    ]
    if (final := whole.iloc[-1]).period != last:
        found = with_interval(final.estimate, final.lower, final.upper, level)
        findings.append(f"For {final.period}, the whole map's {fit.measure} of {fit.outcome} is forecast at {found}.")
    return findings
