"""An exposure-response fit in plain words."""

from collections.abc import Mapping
from typing import Any

from distcar.posterior.likelihoods import FAMILIES
from distcar.posterior.likelihoods.base import Words
from distcar.report.numbers import with_interval


def erf_findings(keys: Mapping[str, Any], diagnostics: Mapping[str, Any], level: float) -> list[str]:
    """A sentence for each exposure of the model that `keys` name."""
    words, findings = FAMILIES[diagnostics["family"]].words, []
    for rise in diagnostics["rises"]:
        if "rise" in rise:
            error = ", allowing for error in the exposure" * (keys["shape"] == "berkson")
            opening = f"By {keys['method']}{error}, a rise of {rise['rise']:g} in {rise['exposure']}"
        else:
            opening = (
                f"By {keys['method']} with a smooth curve, a rise in {rise['exposure']} from {rise['from']:.3g} to "
                f"{rise['to']:.3g} (its 5th to 95th percentile)"
            )
        effect = rise["effect"], rise["lower"], rise["upper"]
        findings.append(
            f"{opening} goes with {_direction(*effect, words)} of {keys['outcome']}: {words.effect} "
            f"{with_interval(*effect, level, least_digits=3 * words.is_ratio)}."
        )
    return findings


def _direction(effect: float, lower: float, upper: float, words: Words) -> str:
    if lower <= words.no_effect <= upper:
        return f"no clear change in the {words.changed}"
    way = f"{'higher' if effect > words.no_effect else 'lower'} {words.changed}"
    if not words.is_ratio:
        return f"a {way}"
    change = f"{100 * abs(effect - 1):.3g}"
    article = "an " if change[0] == "8" or change.partition(".")[0] in ("11", "18") else "a "
    return f"{article * (not words.changed.endswith('s'))}{change}% {way}"
