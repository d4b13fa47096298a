"""An exposure-response fit in plain words."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from distcar.data.names import counted
from distcar.models.erf.effects import DIFFERENCE_P_VALUE
from distcar.posterior.likelihoods import FAMILIES
from distcar.posterior.likelihoods.base import Words
from distcar.report.numbers import probability, short, with_interval

# Less widening than this is within the noise of the check, and is only in the tables.
NOTABLE_WIDENING = 1.1
_BECAUSE = {
    "regions": "the outcome jumps at the borders of the regions or patches that {exposure} follows",
    "scale": "the outcome varies more than the model allows at the spatial scale of {exposure}",
    "time": "the outcome's trend varies more than the model allows at the pace of {exposure}",
}


def erf_findings(
    settings: Mapping[str, Any], diagnostics: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> list[str]:
    """A paragraph for each exposure of one model, and others for a panel and any burden. `settings` name its outcome
    and method."""
    words, findings = FAMILIES[diagnostics["family"]].words, []
    for exposure in settings["exposure"]:
        rises = [rise for rise in diagnostics["rises"] if rise["exposure"] == exposure]
        sentences = [_effect(settings, rises, words), _widening(rises), _sensitivity(rises)]
        findings.append(" ".join(filter(None, sentences)))
        if "within_between" in tables and len(rises) == 1 and "rise" in rises[0]:
            parts = tables["within_between"].query("exposure == @exposure").set_index("comparison")
            findings.append(_within_between(settings, parts, rises[0], words))
        if "burden" in tables:
            findings.append(_burden(tables["burden"].query("exposure == @exposure").iloc[-1], settings["level"]))
    return findings


def _effect(settings: Mapping[str, Any], rises: list[Mapping[str, Any]], words: Words) -> str:
    def interval(rise: Mapping[str, Any]) -> str:
        return with_interval(
            rise["rr"], rise["lower"], rise["upper"], settings["level"], least_digits=3 * words.is_ratio
        )

    first, outcome = rises[0], settings["outcome"]
    method = f"By {settings['method']}{', allowing for error in the exposure' * (settings['shape'] == 'berkson')}"
    earlier = f" {counted(first['lag'], 'period')} earlier" if "lag" in first else ""
    if "from" in first:
        opening = (
            f"{method} with a smooth curve, a rise in {first['exposure']}{earlier} from {first['from']:.3g} to "
            f"{first['to']:.3g} "
            "(its 5th to 95th percentile)"
        )
    elif "rise" in first:
        opening = f"{method}, a rise of {first['rise']:g} in {first['exposure']}{earlier}"
    else:
        opening = f"{method}, against {first['exposure']} {first['against']}{earlier}, each other category"
    if len(rises) == 1 and "against" not in first:
        direction = _direction(first["rr"], first["lower"], first["upper"], words)
        return f"{opening} goes with {direction} of {outcome}: {words.effect} {interval(first)}."

    def place(rise: Mapping[str, Any]) -> str:
        return " ".join(
            filter(None, [rise["category"], rise["subgroup"] and f"where {settings['modifier']} is {rise['subgroup']}"])
        )

    text = (
        f"{opening} has this {words.effect} for {outcome}: "
        f"{'; '.join(f'{place(rise)}, {interval(rise)}' for rise in rises)}."
    )
    if first["subgroup"] is None:
        return text
    verdict = "differ" if first["p_difference"] < 1 - settings["level"] else "do not clearly differ"
    return f"{text} The subgroups {verdict} ({_p(first['p_difference'])})."


def _within_between(settings: Mapping[str, Any], parts: pd.DataFrame, rise: Mapping[str, Any], words: Words) -> str:
    def interval(comparison: str) -> str:
        rr, lower, upper = parts.loc[comparison, ["rr", "lower", "upper"]]
        return with_interval(rr, lower, upper, settings["level"], least_digits=3 * words.is_ratio)

    exposure, kinds = rise["exposure"], set(parts.index)
    if {"within", "between"} <= kinds:
        p_value = parts["p_difference"]["within"]
        text = (
            f"By {settings['method']}, the {words.effect} for {exposure} is {interval('within')} within areas over "
            f"time, and {interval('between')} between areas. These "
            f"{'differ' if p_value < DIFFERENCE_P_VALUE else 'do not clearly differ'} ({_p(p_value)})."
        )
    elif "between" in kinds:
        text = f"No area's {exposure} changes beyond what all share, so that effect is a comparison between areas."
    elif "within" in kinds:
        text = f"That effect comes only from changes in {exposure} within areas over time."
    else:
        text = f"That effect of {exposure} is a comparison between periods."
    if rise["lower"] <= parts["rr"]["pooled"] <= rise["upper"]:
        return text
    return (
        f"{text} Pooling all rows, with no effects for areas or periods, would give {parts['rr']['pooled']:.4g}. That "
        "differs from the estimate because it also credits to the exposure any shared trend, and broad differences "
        "across the map."
    )


def _p(value: float) -> str:
    return f"p {'= ' * int(value >= 0.001)}{probability(value)}"


def _widening(rises: list[Mapping[str, Any]]) -> str:
    most = max(rises, key=lambda rise: rise["widening"])
    if most["widening"] < NOTABLE_WIDENING:
        return ""
    which = "The interval is" if len(rises) == 1 else "The intervals are up to"
    return (
        f"{which} {most['widening']:.1f} times as wide as the model's own, because "
        f"{_BECAUSE[most['because']].format(**most)}."
    )


def _sensitivity(rises: list[Mapping[str, Any]]) -> str:
    """Only an effect that is clear can be explained away."""
    rise = rises[0]
    if len(rises) > 1 or not rise.get("e_value_limit", 1) > 1:
        return ""
    beside = ""
    if rise["strongest_confounder"] is not None:
        beside = (
            f", or {short(rise['times_strongest'], 2)} times the influence of the strongest measured one "
            f"({rise['strongest_confounder']})"
        )
    return (
        "To explain it away, a confounder that is not in the table would need a risk ratio of "
        f"{rise['e_value']:.2f} with "
        f"both exposure and outcome (the E-value){beside}."
    )


def _burden(whole: pd.Series, level: float) -> str:
    cases = with_interval(whole["cases"], whole["lower"], whole["upper"], level)
    share = f"{whole['fraction']:.1%} ({whole['fraction_lower']:.1%} to {whole['fraction_upper']:.1%})"
    return (
        f"If that effect is causal, {whole['exposure']} above {whole['counterfactual']:g} accounts for {share} of the "
        f"cases of {whole['outcome']}, which is {cases}{' over all periods' * ('period' in whole)}, by "
        f"{whole['method']}."
    )


def _direction(effect: float, lower: float, upper: float, words: Words) -> str:
    if lower <= words.no_effect <= upper:
        return f"no clear change in the {words.changed}"
    way = f"{'higher' if effect > words.no_effect else 'lower'} {words.changed}"
    if not words.is_ratio:
        return f"a {way}"
    change = f"{100 * abs(effect - 1):.3g}"
    article = "an " if change[0] == "8" or change.partition(".")[0] in ("11", "18") else "a "
    return f"{article * (not words.changed.endswith('s'))}{change}% {way}"
