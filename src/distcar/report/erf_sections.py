"""What the report shows of an exposure-response job."""

from dataclasses import asdict, dataclass

from distcar.posterior.likelihoods import FAMILIES
from distcar.posterior.likelihoods.base import Words
from distcar.report import erf_charts, maps
from distcar.report.contents import Contents
from distcar.report.estimate_sections import exceedance_map
from distcar.report.numbers import interval, number, percent, probability, short
from distcar.report.page import Block, Exhibit, Section
from distcar.report.prediction_sections import importance_exhibit
from distcar.report.tables import file_tag, shown

# These keep the page under 10 MB at any size of job.
MOST_CURVES = 48
MOST_MAPPED = 8
# The method whose risks are mapped, if there are several.
METHODS_BY_TRUST = ("debiased", "spar-forest", "glmm", "one-pass")


@dataclass(frozen=True)
class _Question:
    """What the methods are compared on."""

    outcome: str
    exposure: str
    shape: str

    def title(self, contents: Contents) -> str:
        return f"{self.outcome} against {self.exposure}{f', {self.shape}' * (len(contents.spec['shape']) > 1)}"

    def tag(self, contents: Contents) -> str:
        shape = f"-{self.shape}" * (len(contents.spec["shape"]) > 1)
        spec = contents.spec
        return file_tag(self.outcome, spec["outcome"]) + file_tag(self.exposure, spec["exposure"]) + shape


def _words(contents: Contents) -> Words:
    return FAMILIES[contents.family].words


def erf_sections(contents: Contents) -> list[Section]:
    asked = contents.tables["erf"][["outcome", "exposure", "shape"]].drop_duplicates()
    questions = [_Question(*row) for row in asked.to_numpy()]
    cut = [f"The first {MOST_CURVES} of {len(questions):,} are drawn; erf.csv holds them all."]
    drawn = questions[:MOST_CURVES]
    return [
        Section(f"{_words(contents).effect.capitalize()}s", _effects(contents)),
        Section("Curves", [*(_curve(contents, one) for one in drawn), *cut * (len(drawn) < len(questions))]),
        Section("Maps", _maps(contents, questions)),
        Section("Regions", shown(contents.rows("regions"), "regions", "The whole map has no region.")),
        Section("Convergence", _convergence(contents, drawn)),
        Section("Fit", _fit(contents, drawn)),
    ]


def _effects(contents: Contents) -> list[Block]:
    effects, spec = contents.rows("effects"), contents.spec
    if effects.empty:
        return []
    level, words = percent(spec["level"]), _words(contents)
    caption = f"Dots are estimates and lines are {level} intervals; {words.no_effect:g} is no association."
    adjusted = "q_value" in effects and len(effects[["outcome", "exposure"]].drop_duplicates()) > 1
    blocks: list[Block] = [
        Exhibit(
            f"relative-risks{file_tag(str(exposure), spec['exposure'])}",
            erf_charts.forest_plot(f"{words.effect.capitalize()}s for {exposure}", rows, spec["level"], words),
            caption,
        )
        for exposure, rows in effects.groupby("exposure", sort=False)
    ]
    table = effects[["outcome", "exposure", "method", "shape", "increment"]].assign(
        **{
            f"{words.effect} ({level} interval)": [
                interval(row.rr, row.lower, row.upper) for row in effects.itertuples()
            ],
            f"{words.predictor} per unit (sd)": [
                f"{number(row.coefficient)} ({number(row.sd)})" for row in effects.itertuples()
            ],
            "p": effects["p_value"].map(probability),
        }
    )
    note = ""
    if adjusted:
        table["q"] = effects["q_value"].map(probability)
        note = (
            "q is p adjusted for the false discovery rate over all outcomes and exposures, within a method and shape."
        )
    numbers = shown(table, "effects", note)
    return [*blocks, *(numbers if len(table) <= 8 else [Section("As a table", numbers, folded=True)])]


def _curve(contents: Contents, question: _Question) -> Exhibit:
    histogram = contents.rows("exposures", exposure=question.exposure)
    figure = erf_charts.curves(
        question.title(contents), contents.rows("erf", **asdict(question)), histogram, _words(contents)
    )
    caption = f"Bands are {percent(contents.spec['level'])} intervals."
    if not histogram.empty:
        caption += " Trust the curve least where areas are few."
    return Exhibit(f"erf{question.tag(contents)}", figure, caption)


def _maps(contents: Contents, questions: list[_Question]) -> list[Block]:
    """One model's maps for each outcome: risks depend little on the method or on which exposure is in the model."""
    if (areas := contents.areas) is None:
        return ["There are no maps, because the areas have no coordinates or boundaries."]
    first = [
        next(one for one in questions if one.outcome == name) for name in contents.tables["erf"]["outcome"].unique()
    ]
    words, multiple = _words(contents), short(contents.spec["threshold"], 6)
    is_relative = words.level == "relative risk"
    threshold = multiple if is_relative else f"{f'{multiple} times ' * (multiple != '1')}its overall {words.level}"
    baseline = (
        " relative to the expected count" if contents.spec["expected"] else " relative to the rate over all areas"
    )
    measure = "risk" if is_relative else words.level
    blocks: list[Block] = []
    for question in first[:MOST_MAPPED]:
        risks = contents.rows("risks", **asdict(question))
        method = min(risks["method"].unique(), key=METHODS_BY_TRUST.index)
        risks, outcome = risks[risks["method"] == method], question.outcome
        tag = file_tag(outcome, contents.spec["outcome"])
        values = areas.align(risks, "risk")
        level = (
            maps.around(values, ratio=True, unit=words.level)
            if is_relative
            else maps.by_quantile(values, maps.VIRIDIS, words.level)
        )
        pair: list[Block] = [
            Exhibit(
                f"risk-map{tag}",
                maps.choropleth(areas.basemap, level, f"{measure.capitalize()} of {outcome}"),
                f"Each area's whole {measure}{baseline * is_relative}, not the exposure's part alone. "
                f"By {method}, with {question.exposure} ({question.shape}).",
            ),
            exceedance_map(areas, risks, outcome, measure, threshold, tag),
        ]
        blocks += pair if question is first[0] else [Section(outcome, pair, folded=True)]
    if len(first) > MOST_MAPPED:
        blocks.append(f"The first {MOST_MAPPED} outcomes are mapped; results.gpkg holds them all.")
    return blocks


def _convergence(contents: Contents, questions: list[_Question]) -> list[Block]:
    figures: list[Block] = []
    for question in questions:
        rounds = contents.rows("iterations", **asdict(question)).dropna(subset="change")
        if not rounds.empty:
            title = f"Convergence: {question.title(contents)}"
            figure = erf_charts.convergence(title, rounds, contents.spec["tolerance"], _words(contents))
            caption = "Left: the curve after each round, the last in bold. Right: how far it moved, and the tolerance."
            figures.append(Exhibit(f"convergence{question.tag(contents)}", figure, caption))
    blocks: list[Block] = []
    if figures:
        fit = contents.tables["fit"]
        unsettled = int((~fit["converged"].astype(bool)).sum())
        blocks.append(
            f"Fits that did not converge: {unsettled} of {len(fit)}." if unsettled else "Every fit converged."
        )
    elif contents.spec["engine"] != "pymc":
        blocks.append("None of these models is fitted by iterating between a forest and the spatial model.")
    if "r_hat" in (parameters := contents.rows("parameters")):
        blocks.append(
            f"Over all parameters of the sampled models, the largest R-hat is {parameters['r_hat'].max():.3f} and the "
            f"smallest effective sample size is {parameters['ess'].min():,.0f}."
        )
    return [*blocks, *_folded_if_many(figures, "Each fit's rounds")]


def _fit(contents: Contents, questions: list[_Question]) -> list[Block]:
    fit = contents.rows("fit").drop(columns="areas", errors="ignore")
    fit["moran_p"] = fit["moran_p"].map(probability)
    caption = (
        "Lower DIC and WAIC are better, among models of one outcome. A good fit does not show that the exposure's "
        "effect is unbiased. Moran's I is of the Pearson residuals; a small p means that spatial pattern is left."
    )
    importances: list[Block] = []
    for question in questions:
        rows = contents.rows("importance", **asdict(question))
        for method, importance in rows.groupby("method", sort=False) if not rows.empty else ():
            if method in ("spar-forest", "one-pass"):
                title = f"Confounders in {method}: {question.title(contents)}"
                name = f"importance{question.tag(contents)}-{method}"
                importances.append(importance_exhibit(importance, "impurity", title, name))
    scale = _words(contents).predictor
    level = f"Posterior means and {percent(contents.spec['level'])} intervals, on the scale of the {scale}."
    return [
        *shown(fit, "fit", caption),
        *_folded_if_many(importances, "Importance of the confounders"),
        Section("Parameters", shown(contents.rows("parameters"), "parameters", level), folded=True),
    ]


def _folded_if_many(blocks: list[Block], title: str) -> list[Block]:
    return blocks if len(blocks) <= 2 else [Section(title, blocks, folded=True)]
