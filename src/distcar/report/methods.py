"""A methods section for a paper, worded from the settings that the job used and from nothing else."""

from collections.abc import Mapping
from typing import Any

from distcar.report.contents import Contents
from distcar.report.numbers import cell, listing, percent
from distcar.report.outcome_methods import estimate_paragraphs
from distcar.report.page import Bullets, Section
from distcar.report.phrases import REFERENCES, neighbours_sentence, posterior_phrase

_CAR_FOREST = "(MacBride, Davies and Lee)"
_SPATIAL_FORESTS = "(Wai, Young and Szpiro, 2021)"
_IN_TURN = "which fits in turn a random forest of the features and"
MODELS = {
    "auto": "a weighted blend of several models, with weights and intervals found by cross-validation",
    "car-forest": f"CAR-Forest {_CAR_FOREST}, {_IN_TURN} a Leroux conditional autoregressive (CAR) spatial effect",
    "sar-forest": f"a variant of CAR-Forest {_CAR_FOREST}, {_IN_TURN} a simultaneous autoregressive spatial effect",
    "linear": "a linear model",
    "car": "a Bayesian linear model with a Leroux conditional autoregressive (CAR) spatial effect",
    "forest": "a random forest",
    "grf": "a geographical random forest, which blends a forest of all areas with one of each area's nearest",
    "lag-forest": "a random forest that is also given spatial lags of the target (Liu, 2020)",
    "esf-forest": "a random forest that is also given spatial eigenvectors (Liu, 2020)",
    "spatial-forest-pl": f"a random spatial forest, tuned by pseudo-likelihood {_SPATIAL_FORESTS}",
    "spatial-forest-np": f"a random spatial forest, tuned by out-of-bag error {_SPATIAL_FORESTS}",
    "tprs": "a thin plate regression spline of the coordinates",
    "forest-tprs": "a random forest followed by a thin plate regression spline of its residuals",
    "tprs-forest": "a thin plate regression spline followed by a random forest of its residuals",
    "forest-with-tprs": "a random forest that is also given a thin plate regression spline basis",
    "kriging-pls": "universal kriging on partial least squares scores of the features",
}
_BAYESIAN = ("car", "car-forest", "sar-forest")
# How a setting reads in a sentence.
_SETTINGS = {
    "trees": "{} trees",
    "mtry": "{} candidate features at each split",
    "min_node": "a minimum node size of {}",
    "iterations": "{} iterations",
    "neighbours": "{} neighbours",
    "bandwidth": "local forests of {} areas",
    "local_weight": "a weight of {} on the local forest",
}
_TESTS = {
    "area": "predicting each observed area without its own value",
    "random": "predicting observed rows without their own values",
    "areas": "refitting without whole areas",
    "forecast": "forecasting the latest periods from the earlier ones alone",
}
MOST_NAMED = 12


def methods_section(contents: Contents) -> Section:
    spec = contents.spec
    *paragraphs, last = {"erf": _erf, "estimate": estimate_paragraphs, "predict": _predict, "compare": _compare}[
        spec["kind"]
    ](contents)
    paragraphs.append(f"{last} We used distcar {contents.versions['distcar']} with seed {spec['seed']}.")
    cited = [source for key, source in REFERENCES.items() if any(f"({key}" in text for text in paragraphs)]
    return Section("Methods", [*paragraphs, *([Section("References", [Bullets(cited)])] if cited else [])])


def _erf(contents: Contents) -> list[str]:
    # Late, because it reads the defaults from the models, which a prediction job need not load.
    from distcar.report.erf_methods import erf_paragraphs

    return erf_paragraphs(contents)


def _predict(contents: Contents) -> list[str]:
    spec = contents.spec
    targets = [name for name in spec["target"] if not contents.rows("predictions", target=name).empty]
    where = f"{contents.study['areas']:,} areas{_over_periods(contents)}"
    opening = f"We predicted {listing(targets)} in {where} with {MODELS[spec['model']]}"
    if spec.get("from_model"):
        saved = f"fitted earlier and saved as {spec['from_model']}"
        return [_joined(f"{opening}, {saved}.", _scale(spec), f"Intervals are at the {percent(spec['level'])} level.")]
    unit, learns_history = "rows" if spec.get("period") else "areas", spec.get("period") and spec["model"] == "auto"
    sentences = [
        f"{opening}.",
        _features(spec) * (spec["model"] != "tprs"),
        _scale(spec),
        neighbours_sentence(contents) * (_uses_graph(spec) and not learns_history),
        f"The spatial model gave each region ({spec['region']}) a random level."
        * bool(spec["region"] and _uses_graph(spec) and not learns_history),
        *_in_time(spec),
    ]
    for target in targets:
        diagnostics = contents.diagnostics_of(target)
        used = {name: diagnostics[name] for name in _SETTINGS if name in diagnostics} | diagnostics.get("settings", {})
        settings = _settings({name: [value] for name, value in used.items() if name != "neighbours"})
        sentences.append(
            f"The model of {target} was fitted to the {diagnostics['areas_observed']:,} {unit} that have it"
            f"{f', with {settings}' if settings else ''}."
        )
        if spec["model"] == "auto":
            used = contents.rows("weights", target=target).query("weight >= 0.005")
            used = used[used["design"] == used["design"].iloc[0]] if "design" in used else used
            blend = listing([f"{row.model} ({row.weight:.0%})" for row in used.itertuples()])
            scale = ", and its members modelled the logarithm" * (diagnostics["log_scale"] and not spec["log"])
            sentences.append(f"It blended {blend}, from {diagnostics['validation']}{scale}.")
        if (stretch := diagnostics.get("interval_stretch", 1)) >= 1.005:
            sentences.append(
                f"Its intervals were stretched by a factor of {stretch:.2f}, found by cross-validating the forest and "
                "the spatial model together."
            )
        if folds := diagnostics.get("interval_check_folds"):
            sentences.append(f"The coverage of its intervals was checked by refitting it in {folds} random folds.")
    if spec["model"] in ("car-forest", "sar-forest") and not spec["iterations"]:
        sentences.append("The number of iterations was chosen by leave-one-out error.")
    if "tuning" in contents.tables and (grid := _settings(spec, tuned_only=True)):
        search = "successive halving" if spec["search"] == "halving" else "exhaustive search"
        sentences.append(f"Settings were chosen among {grid} by {search}, with {spec['folds']} {spec['cv']} folds.")
    if spec["model"] in _BAYESIAN:
        sentences.append(f"The spatial model's posterior was {posterior_phrase(spec)}.")
    designs = contents.rows("validation").get("design", ["area"])
    judged = listing([_TESTS[design] for design in dict.fromkeys(designs)])
    sentences.append(
        f"Prediction intervals are at the {percent(spec['level'])} level. Accuracy was judged by {judged}."
    )
    return [_joined(*sentences)]


def _compare(contents: Contents) -> list[str]:
    spec = contents.spec
    models = "; ".join(f"{name}, {MODELS[name]}" for name in contents.tables["scores"]["model"])
    settings, grid = _settings(spec), _settings(spec, tuned_only=True)
    return [
        _joined(
            f"We compared these models for predicting {spec['target']} in {contents.diagnostics['areas']:,} areas"
            f"{_over_periods(contents)}: "
            f"{models}.",
            _features(spec),
            _scale(spec),
            neighbours_sentence(contents) * _uses_graph(spec),
            *_in_time(spec),
            f"Models that have such settings used {settings}." * bool(settings),
            f"Choices among them were made within each training set, by {spec['inner_folds']} folds." * bool(grid),
            f"Every model predicted the same held-out {'rows' if spec.get('period') else 'areas'} "
            f"({contents.diagnostics['design']}), and all preprocessing "
            f"was fitted without them. We report the root mean square error, the median absolute error, and the "
            f"coverage and mean width of {percent(spec['level'])} prediction intervals.",
        )
    ]


def _over_periods(contents: Contents) -> str:
    names = contents.study.get("periods")
    if not names:
        return ""
    return f" in {names[0]}" if len(names) == 1 else f" over {len(names):,} periods ({names[0]} to {names[-1]})"


def _in_time(spec: Mapping[str, Any]) -> list[str]:
    models, chosen = set(spec.get("models") or [spec["model"]]), spec.get("space_time")
    if not spec.get("period"):
        return []
    effects = "each area's effect followed a first-order autoregression in time"
    if chosen != "ar1":
        named = {"additive": "no interaction", "mixed": "a Leroux by random walk interaction"}
        interaction = named.get(str(chosen), f"Knorr-Held's {chosen} interaction")
        effects = (
            f"each period had an effect (a random walk and independent noise), with {interaction} of area and period"
        )
    return [
        "The members of auto learned from summaries of each area's other periods and of its neighbours."
        * ("auto" in models),
        f"In the CAR model, {effects}." * bool(chosen),
        "Each tree of CAR-Forest drew whole areas." * ("car-forest" in models),
    ]


def _features(spec: Mapping[str, Any]) -> str:
    names = spec["features"]
    if not names:
        return "There were no features."
    named = listing(names) if len(names) <= MOST_NAMED else f"{len(names):,} columns, listed under Settings"
    limit = spec.get("max_correlation")
    takes_linear = {"car-forest", "sar-forest"} & set(spec.get("models") or [spec.get("model")])
    return _joined(
        f"The features were {named}; any missing values were imputed from the five most similar areas.",
        f"Groups of them ({'; '.join(spec['pca'])}) were reduced to principal components." * bool(spec["pca"]),
        f"Of any two with a correlation above {limit}, one was dropped." * bool(limit),
        f"{listing(spec['linear'])} entered the spatial model linearly." * bool(spec["linear"] and takes_linear),
    )


def _scale(spec: Mapping[str, Any]) -> str:
    return "The logarithm was modelled, and results are on the original scale." * spec["log"]


def _uses_graph(spec: Mapping[str, Any]) -> bool:
    return any(name in (*_BAYESIAN, "auto") for name in spec.get("models") or [spec["model"]])


def _settings(values: Mapping[str, Any], *, tuned_only: bool = False) -> str:
    given = {name: values[name] for name in _SETTINGS if len(values.get(name) or []) > tuned_only}
    return listing([_SETTINGS[name].format(" or ".join(map(cell, choices))) for name, choices in given.items()])


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
