"""The methods of an exposure-response job, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

from distcar.data.names import counted
from distcar.models.erf.spar_forest import TREES_PER_SAMPLE
from distcar.models.erf.trends import STRAIGHT
from distcar.posterior.likelihoods import FAMILIES
from distcar.report.contents import Contents
from distcar.report.numbers import listing, percent, short
from distcar.report.outcome_methods import inference_sentence, outcome_sentences, predictor_sentences
from distcar.spec.outcome import one_each

LIMITS = (
    "These are associations between areas. They need not hold for individuals, and they are causal only if no "
    "confounder has been missed."
)


def erf_paragraphs(contents: Contents) -> list[str]:
    """The model, the adjustment for confounders, and the inference. A fit that failed is not described."""
    parts = (_model(contents), _adjustment(contents), _inference(contents))
    return [" ".join(filter(None, sentences)) for sentences in parts]


def _model(contents: Contents) -> Iterator[str]:
    spec, fit = contents.spec, contents.tables["fit"]
    yield from outcome_sentences(contents)
    several = "" if len(spec["exposure"]) == 1 else " (together)" if spec["joint"] else " (one at a time)"
    adjusted = ["a function of the confounders"] * bool(spec["confounders"] or spec["linear"])
    yield from predictor_sentences(contents, [f"a function of {listing(spec['exposure'])}{several}", *adjusted])
    if spec["measured"]:
        error = f"an sd estimated from measured values ({listing(spec['measured'])})"
    else:
        error = f"sd {listing([short(sd, 6) for sd in spec['error_sd']])}"
    reference = f"an exposure of {listing(spec['reference'])}" if spec["reference"] else "the median exposure"
    bands = f"cut at {listing([short(cut, 9) for cut in spec['cuts']])}" if spec["cuts"] else "quartiles of a number"
    shapes = {
        "linear": "linear",
        "smooth": f"a smooth curve (a second-order random walk), drawn relative to {reference}",
        "categories": f"a step for each category or band ({bands})",
        "berkson": f"linear with Berkson error in the exposure, of {error}",
    }
    used = [shapes[shape] for shape in fit["shape"].unique()]
    first, *others = used
    yield f"The exposure-response function was {first}{''.join(f'; in a separate model, {other}' for other in others)}."
    lags = dict(zip(spec["exposure"], one_each(spec.get("lag", []), "", spec["exposure"], ""), strict=True))
    if lagged := [f"{name} from {counted(lag, 'period')} earlier" for name, lag in lags.items() if lag]:
        yield f"Each outcome was set against {listing(lagged)}; rows with no such value were left out."
    trends = {name for fit in contents.diagnostics["fits"] for name in fit.get("trends", [])}
    if trends - {STRAIGHT}:
        yield (
            "Each period's mean exposure was a covariate (after Mundlak, 1978), so that a trend shared by exposure and "
            "outcome could not count as an effect."
        )
    if STRAIGHT in trends:
        yield "For an exposure that was the same in every area, the model also had a straight trend."
    if spec["modifier"]:
        yield (
            f"Each level of {spec['modifier']} had its own intercept and effect, and Wald's test compared the effects."
        )


def _adjustment(contents: Contents) -> Iterator[str]:
    spec, methods = contents.spec, contents.tables["fit"]["method"].unique()
    flexible = [name for name in spec["confounders"] if name not in spec["linear"]]
    if not flexible:
        yield f"We adjusted linearly for {listing(spec['linear'])}." if spec["linear"] else "There were no confounders."
        return
    linear = f", and, as linear terms throughout, {listing(spec['linear'])}" * bool(spec["linear"])
    yield f"The confounders were {listing(flexible)}{linear}; any missing values were imputed from similar areas."
    trees = f"{spec['trees']:,} trees"
    if "space_time" in contents.tables["fit"] and {"spar-forest", "one-pass"} & set(methods):
        yield "Each tree's sample was of whole areas, with all their periods."
    for method in methods:
        fits = [fit for fit in contents.diagnostics["fits"] if fit["method"] == method]
        if method == "spar-forest":
            yield (
                f"SPAR-Forest-ERF (Lee and Davies, 2026) adjusted for them with a random forest of {trees}, "
                f"{TREES_PER_SAMPLE} for each posterior sample{_tuning(spec, fits)}, fitted in turn with the Bayesian "
                f"model until the mean change in the exposure-response function was below {short(spec['tolerance'])}"
                f"{_rounds(spec, fits)}."
            )
        elif method == "debiased":
            yield (
                "For the debiased estimate, a method of distcar's own, the Bayesian model had a slope for each "
                "confounder, a slope for each non-linear function or interaction of them that a stepwise search found "
                "to predict the outcome or the exposure, and a Gaussian process in the confounders for what the search "
                "missed. Its intervals were widened to allow for the choice of terms."
            )
        elif method == "one-pass":
            yield (
                f"The one-pass estimate (Lee and Davies, 2026) took as a known offset one random forest of {trees}"
                f"{_tuning(spec, fits)}, fitted to the observed {FAMILIES[contents.family].words.predictor}."
            )
        else:
            yield "The generalised linear mixed model (glmm) entered every confounder as a linear term."


def _tuning(spec: Mapping[str, Any], fits: list[Mapping[str, Any]]) -> str:
    parts = []
    for name, label in (("mtry", "mtry"), ("min_node", "minimum node size")):
        values = sorted({fit["settings"][name] for fit in fits if name in fit.get("settings", {})})
        if values:
            chosen = "" if len(spec[name]) == 1 else " by out-of-bag error"
            parts.append(f"{label} {' or '.join(map(str, values))}{chosen}")
    return f" ({'; '.join(parts)})" if parts else ""


def _rounds(spec: Mapping[str, Any], fits: list[Mapping[str, Any]]) -> str:
    if unsettled := sum(not fit["converged"] for fit in fits):
        which = "it" if len(fits) == 1 else f"{unsettled} of the {len(fits)} fits"
        return f"; {which} had not converged when stopped after {spec['iterations']} iterations"
    counts = sorted({fit["iterations"] for fit in fits})
    return f", which took {counts[0]}{f' to {counts[-1]}' * (len(counts) > 1)} iterations"


def _inference(contents: Contents) -> Iterator[str]:
    spec, effects = contents.spec, contents.rows("effects")
    yield inference_sentence(contents)
    is_panel = "space_time" in contents.tables["fit"]
    yield (
        "The model's intervals for the exposure were then widened, and never narrowed, by comparing the exposure with "
        f"random ones of the same pattern in space{' and time' * is_panel}, which can have no effect on the real "
        "outcome, and by allowing for borders at which both the exposure and the unexplained risk jumped."
    )
    if is_panel:
        yield (
            "Effects between and within areas came from splitting the exposure into each area's lasting level and its "
            "departures from that and from each period's level, with the model's variances held at their estimates."
        )
    level = f"{percent(spec['level'])} intervals"
    if effects.empty:
        yield f"Curves are shown with pointwise {level}."
    else:
        rises = [f"{short(rise, 6)} in {name}" for name, rise in zip(spec["exposure"], spec["increment"], strict=True)]
        per_unit = (effects["shape"] != "categories").any()
        measure = FAMILIES[contents.family].words.effect.capitalize()
        yield (
            f"{measure}s are {f'for a rise of {listing(rises)}' if per_unit else 'against one category'}, with {level}."
        )
        yield "E-values follow VanderWeele and Ding (2017), and robustness values Cinelli and Hazlett (2020)."
        if len(effects[["outcome", "exposure"]].drop_duplicates()) > 1:
            yield "q-values adjust for the number of outcomes and exposures by the method of Benjamini and Hochberg."
    if spec["counterfactual"]:
        yield (
            f"Attributable cases are the fitted cases less those with no exposure above "
            f"{listing([short(value, 6) for value in spec['counterfactual']])}, with limits from joint posterior draws."
        )
    yield LIMITS
