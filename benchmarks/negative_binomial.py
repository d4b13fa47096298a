"""Negative binomial fits of US county deaths with a level for each state, beside glmmTMB's. Needs R with glmmTMB."""

import argparse
import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pages import markdown

from distcar import DistcarWarning, SmallArea

COVARIATES = ["smoking", "uninsured", "age_65_plus", "rural"]
GLMMTMB = f"""
table <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- glmmTMB::glmmTMB(injury_deaths ~ {" + ".join(COVARIATES)} + offset(log(population_2020)) + (1 | state),
    family = glmmTMB::nbinom2, data = table)
slopes <- summary(fit)$coefficients$cond[-1, 1:2]
sds <- c(1 / sqrt(sigma(fit)), attr(glmmTMB::VarCorr(fit)$cond$state, "stddev"))
write.csv(rbind(slopes, region_sd = c(sds[2], NA), county_sd = c(sds[1], NA)))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    table = pd.read_csv(parser.parse_args().data / "us_counties" / "counties.csv")
    table = table[["state", "injury_deaths", "population_2020", *COVARIATES]].dropna()
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(Path(scratch, "counties.csv"), index=False)
        Path(scratch, "fit.R").write_text(GLMMTMB)
        printed = subprocess.check_output(["Rscript", "fit.R", "counties.csv"], cwd=scratch, text=True)
    theirs = pd.read_csv(io.StringIO(printed), index_col=0)

    warnings.simplefilter("ignore", DistcarWarning)
    settings = {
        "outcome": "injury_deaths",
        "population": "population_2020",
        "covariates": COVARIATES,
        "region": "state",
    }
    # glmmTMB's model has no effect for each county beside the overdispersion. This prior all but removes distcar's.
    fits = [SmallArea(**settings, family="negative-binomial", prior=prior) for prior in ("sd=half-normal(0.001)", ())]
    columns = [[f"{mean:.4f}" + f" ({sd:.4f})" * bool(np.isfinite(sd)) for mean, sd in theirs.to_numpy()]]
    for fit in fits:
        found = fit.fit(table).parameters_.set_index("name")
        found.loc["county_sd", "mean"] = np.hypot(*found["mean"][["overdispersion_sd", "area_sd"]])
        rows = found.loc[theirs.index, ["mean", "sd"]].to_numpy()
        columns.append([f"{mean:.4f}" + f" ({sd:.4f})" * bool(np.isfinite(sd)) for mean, sd in rows])
    headings = ["parameter", "glmmTMB", "distcar, the same model", "distcar, by default"]
    print(markdown(headings, zip(theirs.index, *columns, strict=True)))


if __name__ == "__main__":
    main()
