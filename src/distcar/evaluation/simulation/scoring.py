"""How near one method came on one data set, and the study's table."""

import time
import zlib
from typing import Any

import numpy as np
import pandas as pd

from distcar.compute import Compute, Inline, one_blas_thread
from distcar.data.assembly.study import study_from_frame
from distcar.errors import FitError
from distcar.evaluation.simulation.generate import CONFOUNDERS, EXPOSURES, Map, generate
from distcar.evaluation.simulation.scenarios import SCENARIOS
from distcar.models.erf.methods import METHODS

MEASURES = ("bias", "rmse", "coverage", "width")


def score(area_map: Map, name: str, dataset: int, method: str, trees: int, seed: int) -> list[dict[str, Any]]:
    """A unit of work: both exposures in one model, and a record for each.

    The measures are the paper's, averaged over the areas, of the log ERF as the report draws it: a line relative to
    the lowest exposure, and a curve relative to the median. A fit that fails is recorded as such.
    """
    scenario = SCENARIOS[name]
    with one_blas_thread():
        frame = generate(scenario, area_map, (seed, zlib.crc32(name.encode()), dataset))
    estimator = METHODS[method](
        outcome="cases",
        expected="expected",
        exposure=EXPOSURES,
        confounders=CONFOUNDERS,
        shape="linear" if scenario.curve == "linear" else "smooth",
        reference=None if scenario.curve == "linear" else "median",
        seed=dataset,
    )
    if "trees" in estimator.get_params():
        estimator.set_params(trees=trees)
    keys = {"scenario": name, "dataset": dataset, "method": method}
    started = time.thread_time()
    try:
        fit = estimator.solve(estimator.pose(study_from_frame(frame, graph=area_map.graph)), Compute(Inline()))
    except FitError:
        return [keys | {"exposure": exposure, "failed": True} for exposure in EXPOSURES]
    keys |= {"failed": False, "warned": bool(fit.warnings), "cpu_seconds": time.thread_time() - started}
    keys |= {name: fit.diagnostics[name] for name in ("iterations", "converged")}

    records = []
    for exposure, curve in fit.tables["erf"].groupby("exposure", sort=False):
        values = frame[exposure].to_numpy()
        reference = curve["reference"].to_numpy()[:1]
        values = values[values != reference]
        truth = scenario.erf(values) - scenario.erf(reference)
        mean, lower, upper = (np.interp(values, curve["x"], np.log(curve[part])) for part in ("rr", "lower", "upper"))
        measures = {
            "bias": np.mean(mean - truth),
            "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
            "coverage": np.mean((lower <= truth) & (truth <= upper)),
            "width": np.mean(upper - lower),
        }
        measures["widening"] = next(one["widening"] for one in fit.diagnostics["rises"] if one["exposure"] == exposure)
        records.append(keys | {"exposure": exposure} | {name: float(value) for name, value in measures.items()})
    return records


def summarise(records: pd.DataFrame) -> pd.DataFrame:
    """Each measure's mean over the data sets, with its Monte Carlo standard error. Failed fits are counted apart."""
    keys = ["scenario", "exposure", "method"]
    records = records.reindex(columns=[*keys, *MEASURES, "failed", "converged", "warned", "iterations", "widening"])
    groups = records.astype({"converged": float, "warned": float}).groupby(keys, sort=False)
    table = pd.DataFrame({"datasets": groups["bias"].count(), "failed": groups["failed"].sum()})
    for measure in MEASURES:
        table[measure], table[f"{measure}_error"] = groups[measure].mean(), groups[measure].sem()
    return table.join(groups[["iterations", "converged", "warned", "widening"]].mean()).reset_index()
