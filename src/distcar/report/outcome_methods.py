"""The sentences of a methods section that `estimate` and `erf` share, and the whole section of `estimate`."""

from collections.abc import Iterator, Mapping
from typing import Any

from distcar.posterior.likelihoods import FAMILIES
from distcar.report.contents import Contents
from distcar.report.numbers import listing, percent, short
from distcar.report.phrases import neighbours_sentence, posterior_phrase
from distcar.spec.outcome import choose_likelihood, one_each
from distcar.spec.priors import parse_priors

# By the setting that sizes the outcome, with its columns and the distribution to fill in.
_OBSERVED = {
    "expected": "{distribution}, with mean equal to the expected count ({columns}) times a relative risk",
    "population": "{distribution}, with mean equal to the population ({columns}) times the rate over all areas, not "
    "standardised, times a relative risk",
    "trials": "{distribution} counts out of {columns}",
    "se": "Gaussian, with known standard errors ({columns}), as in the {distribution} model",
    "variance": "Gaussian, with known sampling variances ({columns}), as in the {distribution} model",
    None: "{distribution}, with a noise of unknown variance",
}
_HYPERPARAMETERS = {
    "noise_sd": "the noise's sd",
    "overdispersion_sd": "the sd of the overdispersion",
    "spatial_sd": "the spatial effect's sd",
    "area_sd": "the sd of the areas' effects",
    "region_sd": "the sd of the regions' levels",
    "patch_sd": "the sd of the patches' levels",
    "period_sd": "the sd of the periods' effect",
    "period_rho": "the temporal parameter ρ",  # noqa: RUF001
    "interaction_rho": "the interaction's spatial parameter",
    "interaction_sd": "the interaction's sd",
    "rho": "the spatial parameter ρ",  # noqa: RUF001
}
_AUTOREGRESSION = (
    "a space-time effect that follows a first-order autoregression with Leroux innovations (Rushworth, Lee and "
    "Mitchell, 2014)"
)
_TREND = "an effect of each period (a first-order random walk plus independent noise)"
_INTERACTIONS = {
    "type-1": "independent in every area and period: type I of Knorr-Held, 2000",
    "type-2": "a random walk in each area: type II of Knorr-Held, 2000",
    "type-3": "an intrinsic conditional autoregression in each period: type III of Knorr-Held, 2000",
    "type-4": "a random walk of intrinsic conditional autoregressions: type IV of Knorr-Held, 2000",
    "mixed": "a random walk of Leroux fields, which lies between types II and IV of Knorr-Held, 2000",
}


def outcome_sentences(contents: Contents) -> Iterator[str]:
    """What was observed. Censoring is read from the fits, since a cell such as `<5` censors without any setting."""
    spec, fits = contents.spec, contents.diagnostics["fits"]
    censored = {fit["outcome"]: fit["censored"] for fit in fits}
    sizes = sorted({fit["areas"] for fit in fits})
    setting, family = choose_likelihood(spec)
    columns = listing(spec[setting]) if setting else ""
    yield (
        f"We modelled {listing(list(censored))}{', each on its own,' * (len(censored) > 1)} in "
        f"{sizes[0]:,}{f' to {sizes[-1]:,}' * (len(sizes) > 1)} {_rows(contents)} as "
        f"{_OBSERVED[setting].format(distribution=FAMILIES[family].words.distribution, columns=columns)}."
    )
    bounds = dict(zip(spec["outcome"], one_each(spec["censored_below"], "", spec["outcome"], ""), strict=True))
    hidden = [
        f"{name}: {count:,} {'rows' if spec.get('period') else 'areas'}{f', below {bounds[name]}' * bool(bounds[name])}"
        for name, count in censored.items()
        if count
    ]
    if hidden:
        yield f"Suppressed counts entered the likelihood as censored ({'; '.join(hidden)})."


def _rows(contents: Contents) -> str:
    if not (periods := contents.study.get("periods")):
        return "areas"
    return f"rows ({contents.study['areas']:,} areas in {len(periods):,} periods, {periods[0]} to {periods[-1]})"


def predictor_sentences(contents: Contents, parts: list[str]) -> Iterator[str]:
    """The predictor is an intercept, these `parts` and the areas' effects."""
    spec, priors = contents.spec, contents.diagnostics["fits"][0]["priors"]
    field = "a Leroux conditional autoregressive" if spec["spatial"] == "leroux" else "a BYM2"
    effects = {
        "spatial_sd": f"{field if 'rho' in priors else 'an intrinsic conditional autoregressive'} spatial effect",
        "area_sd": "an independent normal effect for each area",
        "region_sd": f"a normal random level for each region ({spec.get('region')})",
        "patch_sd": "a normal random level for each patch of the map over which an exposure is constant",
    }
    model = contents.diagnostics["fits"][0].get("space_time")
    if model == "ar1":
        effects["spatial_sd"] = _AUTOREGRESSION
    elif model is not None:
        effects |= {"period_sd": _TREND, "interaction_sd": f"a space-time interaction ({_INTERACTIONS.get(model)})"}
    parts = ["an intercept", *parts, *(text for name, text in effects.items() if name in priors)]
    yield f"The {FAMILIES[contents.family].words.predictor} was {'the sum of ' * (len(parts) > 1)}{listing(parts)}."
    yield neighbours_sentence(contents)
    if (
        spec["spatial"] == "bym2"
        and model != "ar1"
        and len((contents.study.get("graph") or {}).get("component_sizes", [])) > 1
    ):
        yield "The spatial effect was scaled within each connected component, and components had random intercepts."


def inference_sentence(contents: Contents) -> str:
    spec, fits = contents.spec, contents.diagnostics["fits"]
    own = [fit["priors"] for fit in fits if fit["outcome"] == fits[0]["outcome"]]
    stated = {
        _HYPERPARAMETERS.get(name, "a smooth curve's sd"): _prior(name, text)
        for priors in own
        for name, text in priors.items()
    }
    given = parse_priors(spec["prior"], spec["spatial"])
    stated |= {f"the {name}s": str(given[name]) for name in ("intercept", "coefficient") if name in given}
    vague = "" if {"intercept", "coefficient"} <= set(given) else "; otherwise, wide normal distributions"
    scaled = any(fit["priors"].get(name, text) != text for fit in fits for name, text in own[0].items())
    whose = f" (for {fits[0]['outcome']}; they were scaled to each outcome's sd)" * scaled
    listed = "; ".join(f"for {what}, {prior}" for what, prior in stated.items())
    found = posterior_phrase(spec, FAMILIES[contents.family].is_gaussian)
    return f"The priors{whose} were: {listed}{vague}. The posterior was {found}."


def _prior(name: str, text: str) -> str:
    family, _, numbers = text.rstrip(")").partition("(")
    first, *rest = (short(float(value), 4) for value in numbers.split(","))
    match family:
        case "half-normal":
            return f"half-normal with scale {first}"
        case "pc":
            return f"penalised complexity with P({'ρ <' if name == 'rho' else 'sd >'} {first}) = {rest[0]}"  # noqa: RUF001
        case "gamma":
            return f"Gamma(shape {first}, rate {rest[0]}) on the precision"
        case "logit-normal":
            return f"normal on the logit scale, with mean {first} and sd {rest[0]}"
    return text


def estimate_paragraphs(contents: Contents) -> list[str]:
    spec, fits = contents.spec, contents.diagnostics["fits"]
    forest = any(fit["settings"] for fit in fits)
    parts = [f"linear terms in {listing(spec['covariates'])}"] * bool(spec["covariates"])
    parts += ["a slope on a random forest's prediction from those covariates"] * forest
    model = [*outcome_sentences(contents), *predictor_sentences(contents, parts)]
    if sized := [f"{short(fit['size_sd'])} for {fit['outcome']}" for fit in fits if "size_sd" in fit]:
        model.append(
            "To let small areas depart further from the model, each area had another independent effect, of variance "
            f"s² / (1 + 4 size / median size), with s estimated from a first fit: {listing(sized)}."
        )
    if spec["covariates"]:
        model.append("Any missing covariates were imputed from similar areas.")
    if forest:
        model.append(
            f"The forest, of {spec['trees']:,} trees, was fitted in turn with the Bayesian model, in the manner of "
            "CAR-Forest (MacBride, Davies and Lee), and only its out-of-bag predictions were used."
        )
    inference = [
        inference_sentence(contents),
        f"We report the posterior mean of each area's {fits[0]['measure']}, with a {percent(spec['level'])} credible "
        f"interval. Ranks, and figures for {'regions and ' * bool(spec['region'])}the whole map, came from joint "
        f"posterior draws, with areas weighted {_weighting(spec)}.",
    ]
    if fits[0].get("space_time"):
        inference.append(
            "Ranks were taken within periods. A trend is the least-squares slope of the "
            f"{FAMILIES[contents.family].words.predictor} over the periods with data, worked out in each draw."
        )
    return [" ".join(filter(None, sentences)) for sentences in (model, inference)]


def _weighting(spec: Mapping[str, Any]) -> str:
    columns = [spec["weight"]] if spec["weight"] else spec["expected"] or spec["population"] or spec["trials"]
    return f"by {listing(columns)}" if columns else "equally"
