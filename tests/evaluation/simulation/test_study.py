import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.spatial.distance import pdist, squareform

from distcar import InputError
from distcar.cli.simulate import simulate
from distcar.evaluation.simulation.generate import Map, generate
from distcar.evaluation.simulation.scenarios import SCENARIOS
from distcar.evaluation.simulation.scoring import summarise

MAP = Map.invented(300)


def test_the_processes_have_the_papers_correlations():
    distances = squareform(pdist(MAP.positions))
    near = np.quantile(pdist(MAP.positions), 0.05)
    exposure, confounder = (root @ root.T for root in MAP.roots)
    assert exposure.flat[np.abs(distances - near).argmin()] == pytest.approx(0.75, abs=1e-3)
    assert np.abs(confounder[distances > near * 5 / 4.45]).max() < 1e-9


@pytest.mark.parametrize("name", SCENARIOS)
def test_every_scenario_has_its_stated_scale(name):
    scenario = SCENARIOS[name]
    huge = type(scenario)(**vars(scenario) | {"expected": (1e9, 2e9)})
    frame = generate(huge, MAP, (1,))
    effects = scenario.erf(frame["independent"]) + scenario.erf(frame["spatial"])
    assert np.std(np.log(frame["cases"] / frame["expected"]) - effects) == pytest.approx(0.2, rel=0.2)
    assert frame[["independent", "spatial", "z1", "z8"]].agg(["min", "max"]).T.to_numpy().tolist() == [[0, 1]] * 4


def test_failed_fits_are_counted_apart():
    keys = {"scenario": "s", "exposure": "x", "method": "m"}
    records = [keys | {"failed": False, "bias": bias} for bias in (1.0, 3.0)] + [keys | {"failed": True}]
    row = summarise(pd.DataFrame(records)).iloc[0]
    assert row[["datasets", "failed", "bias", "bias_error"]].tolist() == [2, 1, 2, 1]


def test_a_study_resumes_after_a_crash_with_the_same_numbers(tmp_path):
    def study(folder, datasets, *more):
        flags = ["--areas", 120, "--scenarios", "no-effect", "--method", "glmm", "--datasets", datasets, *more]
        CliRunner().invoke(simulate, [*map(str, flags), "--out", str(tmp_path / folder)], catch_exceptions=False)
        return (tmp_path / folder / "study.csv").read_text()

    study("stopped", 2)
    journal = tmp_path / "stopped" / "journal.jsonl"
    kept = journal.read_text().splitlines()[1]
    journal.write_bytes(journal.read_bytes()[:-30])
    assert study("stopped", 3) == study("whole", 3)
    assert journal.read_text().splitlines()[1] == kept
    with pytest.raises(InputError, match="another seed"):
        study("stopped", 3, "--seed", 1)
