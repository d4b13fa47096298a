"""The methods of an exposure-response job, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

from distcar.models.erf.problem import SMOOTH_PRIOR
from distcar.models.erf.spar_forest import TREES_PER_SAMPLE
from distcar.posterior.model import Bym2, Leroux
from distcar.report.contents import Contents
from distcar.report.numbers import listing, percent, short
from distcar.report.phrases import neighbours_sentence, posterior_phrase
from distcar.spec.erf import one_each
from distcar.spec.priors import Prior, parse_priors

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
    outcomes = fit["outcome"].unique().tolist()
    sizes = listing([f"{size:,}" for size in sorted({fit["areas"].min(), fit["areas"].max()})]).replace(" and ", " to ")
    if spec["expected"]:
        at_risk = f"the expected count ({listing(spec['expected'])})"
    else:
        at_risk = f"the population ({listing(spec['population'])}) times the rate over all areas, not standardised,"
    yield (
        f"We modelled counts of {listing(outcomes)}{', each on its own,' * (len(outcomes) > 1)} in {sizes} areas as "
        f"Poisson, with mean equal to {at_risk} times a relative risk."
    )
    yield from _censoring(contents, outcomes)
    several = "" if len(spec["exposure"]) == 1 else " (together)" if spec["joint"] else " (one at a time)"
    adjusted = "a function of the confounders, " * bool(spec["confounders"] or spec["linear"])
    field = "BYM2" if spec["spatial"] == "bym2" else "Leroux conditional autoregressive"
    yield (
        f"The log risk was the sum of an intercept, a function of {listing(spec['exposure'])}{several}, "
        f"{adjusted}and a {field} spatial effect."
    )
    yield neighbours_sentence(contents)
    if spec["spatial"] == "bym2" and len((contents.study.get("graph") or {}).get("component_sizes", [])) > 1:
        yield "The spatial effect was scaled within each connected component, and components had random intercepts."
    if spec["measured"]:
        error = f"an sd estimated from measured values ({listing(spec['measured'])})"
    else:
        error = f"sd {listing([short(sd, 6) for sd in spec['error_sd']])}"
    shapes = {
        "linear": "linear",
        "smooth": "a smooth curve (a second-order random walk), shown relative to the lowest exposure",
        "berkson": f"linear with Berkson error in the exposure, of {error}",
    }
    used = [shapes[shape] for shape in fit["shape"].unique()]
    first, *others = used
    yield f"The exposure-response function was {first}{''.join(f'; in a separate model, {other}' for other in others)}."


def _censoring(contents: Contents, outcomes: list[str]) -> Iterator[str]:
    """Read from the results, since a cell such as `<5` censors a count without any setting."""
    spec, censored = contents.spec, []
    bounds = dict(zip(spec["outcome"], one_each(spec["censored_below"], "", spec["outcome"], ""), strict=True))
    for outcome in outcomes:
        fit = contents.rows("fit", outcome=outcome).iloc[0]
        risks = contents.rows("risks", **{key: fit[key] for key in ("outcome", "exposure", "method", "shape")})
        if count := fit["areas"] - (risks["observed"].notna() & risks["expected"].notna()).sum():
            below = f", below {bounds[outcome]}" if bounds[outcome] else ""
            censored.append(f"{outcome}: {count:,} areas{below}")
    if censored:
        yield f"Suppressed counts entered the likelihood as censored ({'; '.join(censored)})."


def _adjustment(contents: Contents) -> Iterator[str]:
    spec, methods = contents.spec, contents.tables["fit"]["method"].unique()
    flexible = [name for name in spec["confounders"] if name not in spec["linear"]]
    if not flexible:
        yield f"We adjusted linearly for {listing(spec['linear'])}." if spec["linear"] else "There were no confounders."
        return
    linear = f", and, as linear terms throughout, {listing(spec['linear'])}" * bool(spec["linear"])
    yield f"The confounders were {listing(flexible)}{linear}; any missing values were imputed from similar areas."
    trees = f"{spec['trees']:,} trees"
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
                "For the debiased estimate, the Bayesian model had a slope for each confounder, for the non-linear "
                "functions and interactions of them that a stepwise search found to predict the outcome or the "
                f"exposure, and for out-of-bag random forests ({trees}) of what these left unexplained in each, "
                "unless they predicted nothing. Its intervals were widened to allow for the choice of terms."
            )
        elif method == "one-pass":
            yield (
                f"The one-pass estimate (Lee and Davies, 2026) took as a known offset one random forest of {trees}"
                f"{_tuning(spec, fits)}, fitted to the log ratio of observed to expected counts."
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
    field = Bym2 if spec["spatial"] == "bym2" else Leroux
    priors = {"sd": field.sd_prior, "rho": field.rho_prior, "smooth": SMOOTH_PRIOR}
    priors |= parse_priors(spec["prior"], spec["spatial"])
    rho = "spatial share" if field is Bym2 else "dependence"
    stated = [
        f"for the spatial effect's sd, {_prior(priors['sd'], 'sd')}",
        f"for its {rho} ρ, {_prior(priors['rho'], 'ρ')}",  # noqa: RUF001
        *[f"for the smooth curve's sd, {_prior(priors['smooth'], 'sd')}"] * ("smooth" in spec["shape"]),
        *(f"for the {name}s, {priors[name]}" for name in ("intercept", "coefficient") if name in priors),
    ]
    vague = "" if {"intercept", "coefficient"} <= set(priors) else "; otherwise, wide normal distributions"
    yield f"The priors were: {'; '.join(stated)}{vague}. The posterior was {posterior_phrase(spec)}."
    level = f"{percent(spec['level'])} credible intervals"
    if effects.empty:
        yield f"Curves are shown with pointwise {level}."
    else:
        rises = [f"{short(rise, 6)} in {name}" for name, rise in zip(spec["exposure"], spec["increment"], strict=True)]
        yield f"Relative risks are for a rise of {listing(rises)}, with {level}."
        if len(effects[["outcome", "exposure"]].drop_duplicates()) > 1:
            yield "q-values adjust for the number of outcomes and exposures by the method of Benjamini and Hochberg."
    yield LIMITS


def _prior(prior: Prior, of: str) -> str:
    first, *rest = (short(value, 4) for value in prior.parameters)
    match prior.family:
        case "half-normal":
            return f"half-normal with scale {first}"
        case "pc":
            return f"penalised complexity with P({of} {'>' if of == 'sd' else '<'} {first}) = {rest[0]}"
        case "gamma":
            return f"Gamma(shape {first}, rate {rest[0]}) on the precision"
        case "logit-normal":
            return f"normal on the logit scale, with mean {first} and sd {rest[0]}"
    return str(prior)
