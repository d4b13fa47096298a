"""What the report of an `estimate` job shows of change over periods."""

import numpy as np
import pandas as pd

from distcar.posterior.likelihoods import FAMILIES
from distcar.report import maps
from distcar.report.contents import Contents
from distcar.report.numbers import percent, probability
from distcar.report.page import Block, Exhibit, Section
from distcar.report.periods import maps_by_period, over_time, times_of
from distcar.report.tables import shown

AREAS_LISTED = 10
MOST_LINES = 60


def last_with_data(areas: pd.DataFrame, regions: pd.DataFrame) -> str:
    """`regions` are in time order."""
    seen = set(areas.loc[areas["observed"].notna(), "period"])
    return next(name for name in regions["period"].iloc[::-1] if name in seen)


def trend_sections(contents: Contents, outcome: str, classes_of: maps.Classifier, tag: str) -> list[Section]:
    areas, regions = (contents.rows(name, outcome=outcome) for name in ("estimates", "regions"))
    trends, measure = contents.rows("trends", outcome=outcome), contents.rows("fit", outcome=outcome)["measure"].iloc[0]
    of_regions = contents.rows("region_trends", outcome=outcome).iloc[::-1].fillna({"region": "(whole map)"})
    level, words = percent(contents.spec["level"]), FAMILIES[contents.family].words
    whole, last = regions[regions["region"].isna()], last_with_data(areas, regions)
    times = times_of(contents, whole["period"].tolist())
    named = [rows for _, rows in regions.dropna(subset="region").groupby("region", sort=False)]
    caption = f"The blue line is the whole map, with its {level} interval."
    if named:
        caption += " Grey lines are regions" + f", the first {MOST_LINES} of them" * (len(named) > MOST_LINES) + "."
    figure = over_time(f"{outcome} over time", measure, times, whole, named[:MOST_LINES], last)
    change = words.effect.replace("relative risk", "ratio")
    meaning = (
        f"A change is the average {change} from one period to the next. A departure sets it beside the whole map's "
        f"change, and above_map is the probability that it is the higher. Limits are of {level} intervals."
    )
    in_time: list[Block] = [
        Exhibit(f"trend{tag}", figure, caption),
        *shown(_readable(of_regions), "region_trends", meaning),
    ]
    departing: list[Block] = []
    if (places := contents.areas) is not None:
        figure = maps_by_period(
            places,
            areas,
            "estimate",
            times[:last].index.tolist(),
            classes_of(areas["estimate"].to_numpy(float)),
            f"Estimates of {outcome} by period",
        )
        in_time.append(Exhibit(f"period-maps{tag}", figure, "The classes are the same in every period."))
        changes = maps.around(places.align(trends, "departure"), ratio=words.is_ratio, unit=f"{change} a period")
        departing += [
            Exhibit(
                f"departure-map{tag}",
                maps.choropleth(places.basemap, changes, "Each area's trend, against the whole map's"),
                "Red areas rose faster, or fell more slowly, than the whole map.",
            ),
            Exhibit(
                f"departure-chance-map{tag}",
                maps.choropleth(
                    places.basemap,
                    maps.by_chance(places.align(trends, "above_map")),
                    "Probability of a trend above the whole map's",
                ),
                "Only in the darkest areas is the departure clear.",
            ),
        ]
    known = trends.dropna(subset="departure")
    # By the nearer limit, so that an area comes first for the evidence and not for being small.
    none = words.no_effect
    sure = np.maximum(known["departure_lower"] - none, none - known["departure_upper"]).to_numpy()
    clearest = known.iloc[np.argsort(-sure, kind="stable")[:AREAS_LISTED]]
    departing += shown(_readable(clearest), "trends", "The areas whose departure is clearest.")
    return [Section("Over time", in_time), Section("Areas that depart from the trend", departing)]


def _readable(trends: pd.DataFrame) -> pd.DataFrame:
    return trends.drop(columns="measure").assign(
        **{name: trends[name].map(probability) for name in ("rising", "above_map")}
    )
