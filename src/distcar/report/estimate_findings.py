"""A small-area fit in plain words."""

from collections.abc import Mapping

import pandas as pd

from distcar.report.numbers import number, percent, short, with_interval


def estimate_findings(tables: Mapping[str, pd.DataFrame], level: float) -> list[str]:
    """From one outcome's tables."""
    areas, regions, fit = tables["estimates"], tables["regions"], tables["fit"].iloc[0]
    whole, unseen = regions.iloc[-1], int(areas["observed_sd"].isna().sum())
    included = f", {unseen:,} of them with no usable value of their own," * bool(unseen)
    clear = (1 + level) / 2
    findings = [
        f"The {fit.measure} of {fit.outcome} is {with_interval(whole.estimate, whole.lower, whole.upper, level)} over "
        f"the whole map. The estimates for its {len(areas):,} areas{included} run from "
        f"{number(areas['estimate'].min())} to {number(areas['estimate'].max())}, where the raw values run from "
        f"{number(areas['observed'].min())} to {number(areas['observed'].max())}.",
        f"For {fit.outcome}, {(areas['exceedance'] > clear).sum():,} areas are above {short(fit.threshold, 4)} and "
        f"{(areas['exceedance'] < 1 - clear).sum():,} below it, each with a probability of at least {percent(clear)}. "
        f"A typical area's estimate has {percent(round(1 / fit.precision_gain, 2))} of its raw value's standard error.",
    ]
    if len(named := regions.iloc[:-1].dropna(subset="estimate").sort_values("estimate")) > 1:
        low, high = (
            f"{row.region}, at {with_interval(row.estimate, row.lower, row.upper, level)}"
            for row in named.iloc[[0, -1]].itertuples()
        )
        findings.append(f"Of the {len(named):,} regions, {fit.outcome} is highest in {high}, and lowest in {low}.")
    return findings
