"""Expected counts from a long stratum table, by pandas and by Modin: time, memory, and whether they agree.

Each engine runs the whole command in a process of its own. Memory is the peak over that process and its children,
with shared pages counted once.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
from pyarrow import csv

AGES, SEXES, OUTCOMES = 100, ("female", "male"), ("heart", "lung", "stroke")
AREAS_AT_ONCE = 2_500


def write_strata(path: Path, areas: int) -> pd.DataFrame:
    """Write the table, and return its expected counts, worked out as matrix products."""
    random = np.random.default_rng(0)
    strata = AGES * len(SEXES)
    people = random.integers(0, 60, (areas, strata), dtype=np.int16)
    ids = np.char.zfill(np.arange(areas).astype(str), 11)
    cases = {name: np.zeros(strata) for name in OUTCOMES}
    with path.open("wb") as file:
        for start in range(0, areas, AREAS_AT_ONCE):
            block = people[start : start + AREAS_AT_ONCE]
            age = np.tile(np.repeat(np.arange(AGES), len(SEXES)), len(block))
            columns = {
                "area": np.repeat(ids[start : start + len(block)], strata),
                "age": age,
                "sex": np.tile(SEXES, AGES * len(block)),
                "people": block.ravel(),
            }
            for number, name in enumerate(OUTCOMES, start=1):
                columns[name] = random.poisson(block.ravel() * 2e-4 * number * np.exp(age / 25))
                cases[name] += columns[name].reshape(block.shape).sum(axis=0)
            csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=start == 0, quoting_style="none"))
    return pd.DataFrame({f"{name}_expected": people @ (cases[name] / people.sum(axis=0)) for name in OUTCOMES})


def run(engine: str, table: Path, out: Path) -> tuple[float, float]:
    """Seconds, and peak GiB."""
    flags = f"--id area --strata age,sex --population people --outcome {','.join(OUTCOMES)} --engine {engine}"
    command = [sys.executable, "-m", "distcar.cli", "prepare", "expected", table, *flags.split(), "--out", out]
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    if not out.exists():
        sys.exit(f"The {engine} engine failed.")
    return time.perf_counter() - start, peak / 2**30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[20_000_000])
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder, "strata.csv")
            truth = write_strata(table, rows // (AGES * len(SEXES)))
            print(f"{rows:,} rows, {table.stat().st_size / 2**20:,.0f} MiB")
            results = {}
            for engine in ("pandas", "modin"):
                seconds, memory = run(engine, table, out := Path(folder, f"{engine}.csv"))
                results[engine] = pd.read_csv(out, dtype={"area": str}, float_precision="round_trip")
                error = (results[engine][truth.columns] / truth - 1).abs().max(axis=None)
                print(
                    f"  {engine:<7}{seconds:6.1f} s {memory:5.1f} GiB, relative error at most {error:.0e}", flush=True
                )
                pd.testing.assert_frame_equal(results[engine][truth.columns], truth, rtol=1e-12, atol=0)
            pd.testing.assert_frame_equal(results["modin"], results["pandas"], rtol=1e-12, atol=0)
            print("  The two tables match.")


if __name__ == "__main__":
    main()
