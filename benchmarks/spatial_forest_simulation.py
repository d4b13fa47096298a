"""Does the ranking of Hee Wai, Young and Szpiro (2021, section 3) hold?

Their design, on the centres and real covariates of US counties in place of their grid and GIS covariates. Each surface
is a function of the covariates plus an exponential Gaussian process. It is observed with noise at 150 counties, and
scored without noise at 200 others. A surface gets one training sample, so the replicates are independent.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import zscore

from distcar.compute import Compute, Inline
from distcar.errors import DistcarWarning
from distcar.graph import Points
from distcar.models.predict.registry import make_model

TRAINING, VALIDATION = 150, 200
COVARIATE_SHARE = {"strong": 0.65, "weak": 0.35}
COORDINATES = ["longitude", "latitude"]
MODELS = ["forest", "tprs", "forest-tprs", "tprs-forest", "spatial-forest-pl", "spatial-forest-np"]
MODELS += ["forest-with-tprs", "kriging-pls"]
# What the paper found, as (better, worse).
BOTH = [
    *itertools.product(["forest-tprs", "tprs-forest"], ["forest", "tprs"]),
    *itertools.product(["spatial-forest-pl", "spatial-forest-np"], ["forest-tprs", "tprs-forest"]),
    ("spatial-forest-np", "spatial-forest-pl"),
]
CLAIMS = {
    "strong": [("forest", "tprs"), ("forest-tprs", "tprs-forest"), *BOTH],
    "weak": [("tprs", "forest"), ("tprs-forest", "forest-tprs"), *BOTH],
}


def read_counties(data: Path) -> pd.DataFrame:
    table = pd.read_csv(data / "us_counties" / "counties.csv")
    columns = [name for name in table.select_dtypes("number") if not name.endswith(("fips", "_deaths", "_years"))]
    return table[columns].dropna().reset_index(drop=True)


def covariate_effect(covariates: np.ndarray, kind: int, random: np.random.Generator) -> np.ndarray:
    """In turn: three covariates, all of them, and three with two products. Ranks tame the skewed ones."""
    shuffled = random.permutation(zscore(covariates.argsort(axis=0, kind="stable").argsort(axis=0)), axis=1)
    a, b, c = shuffled.T[:3]
    terms = [shuffled[:, :3], shuffled, np.column_stack([a, b, c, a * b, b * c])][kind]
    return terms @ random.normal(size=terms.shape[1])


def one_surface(counties: pd.DataFrame, number: int, trees: int) -> pd.DataFrame:
    """Both scenarios share the counties, the two parts of the surface and the noise."""
    random = np.random.default_rng(number)
    table = counties.iloc[random.choice(len(counties), TRAINING + VALIDATION, replace=False)]
    places = Points(table[COORDINATES].to_numpy(), on_sphere=True).cartesian
    distances = cdist(places, places)
    covariance = np.exp(-distances / (random.uniform(0.1, 0.2) * distances.max()))
    field = zscore(np.linalg.cholesky(covariance) @ random.normal(size=len(table)))
    effect = zscore(covariate_effect(table.drop(columns=COORDINATES).to_numpy(), number % 3, random))
    noise_share = random.uniform(0.1, 0.25)
    noise = np.sqrt(noise_share / (1 - noise_share)) * random.normal(size=len(table))

    rows = []
    for (scenario, share), name in itertools.product(COVARIATE_SHARE.items(), MODELS):
        surface = zscore(np.sqrt(share) * effect + np.sqrt(1 - share) * field)
        # The paper's plain forest does not know where the areas are.
        X = table.drop(columns=COORDINATES) if name == "forest" else table
        model = make_model(name, seed=number, coords=None if name == "forest" else COORDINATES)
        if hasattr(model, "trees"):
            model.set_params(trees=trees)
        compute, observed = Compute(Inline()), surface + noise
        found = model.fit(X[:TRAINING], observed[:TRAINING], compute=compute).predict_interval(X[TRAINING:])
        r2 = 1 - np.mean((found["prediction"] - surface[TRAINING:]) ** 2) / surface[TRAINING:].var()
        covered = (found["lower"] <= observed[TRAINING:]) & (observed[TRAINING:] <= found["upper"])
        rows.append((number, trees, scenario, name, r2, covered.mean()))
    return pd.DataFrame(rows, columns=["surface", "trees", "scenario", "model", "r2", "coverage"])


def with_error(values: pd.Series, sign: str = "") -> str:
    return f"{values.mean():{sign}.3f} ({values.sem():.3f})"


def report(results: pd.DataFrame) -> None:
    wide = results.pivot(index="surface", columns=["scenario", "model"])
    print(f"{len(wide)} surfaces; Monte Carlo standard errors in brackets.\n")
    print("| model | R², strong | R², weak | coverage, strong | coverage, weak |\n" + "| --- " * 5 + "|")
    for name in MODELS:
        cells = [with_error(wide[score, scenario, name]) for score in ("r2", "coverage") for scenario in CLAIMS]
        print(f"| `{name}` | {' | '.join(cells)} |")
    print("\n| covariates | the paper's finding | gap in R² | here |\n" + "| --- " * 4 + "|")
    for scenario, claims in CLAIMS.items():
        for better, worse in claims:
            gap = wide["r2", scenario, better] - wide["r2", scenario, worse]
            verdict = "unclear" if abs(gap.mean()) < 2 * gap.sem() else "holds" if gap.mean() > 0 else "reversed"
            print(f"| {scenario} | `{better}` beats `{worse}` | {with_error(gap, '+')} | {verdict} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--surfaces", type=int, default=60)
    parser.add_argument("--trees", type=int, default=200)
    parser.add_argument("--results", type=Path, help="A CSV file that keeps finished surfaces, to resume from.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", DistcarWarning)

    counties = read_counties(options.data)
    done = [pd.read_csv(options.results)] if options.results and options.results.exists() else []
    if done and (done[0]["trees"] != options.trees).any():
        parser.error(f"{options.results} was made with another number of trees")
    for number in sorted(set(range(options.surfaces)).difference(*(part["surface"] for part in done))):
        done.append(one_surface(counties, number, options.trees))
        if options.results:
            pd.concat(done).to_csv(options.results, index=False)
    results = pd.concat(done)
    report(results[results["surface"] < options.surfaces])


if __name__ == "__main__":
    main()
