"""Any job from spec to result folder, in two halves: `prepare` refuses what it can, and `execute` fits."""

import importlib
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from types import ModuleType
from typing import Any

from distcar.compute import Compute, one_blas_thread
from distcar.data.files import Limits
from distcar.data.study import Study, load_study
from distcar.jobs.cost import Cost, check_memory, estimate_cost, machine_memory
from distcar.jobs.folder import check_destination, result_folder
from distcar.jobs.sheets import write_sheet
from distcar.jobs.summary import Summary, shareable_spec, versions, write_summary
from distcar.spec import JobSpec

__all__ = ["Prepared", "Summary", "execute", "prepare"]


@dataclass(frozen=True)
class Prepared:
    """A job whose input has passed every check. `spec` has the defaults filled in."""

    spec: JobSpec
    study: Study
    plan: Any
    cost: Cost
    cautions: list[str]
    reading_seconds: float

    @property
    def notes(self) -> list[str]:
        """What was repaired, assumed or left out."""
        return list(dict.fromkeys([*self.study.notes, *self.plan.notes]))


def prepare(spec: JobSpec, *, limits: Limits | None = None, memory_bytes: int | None = None) -> Prepared:
    """Read and check the input. A job that needs more than `memory_bytes` (default: all there is) is refused."""
    started = time.perf_counter()
    study = load_study(spec, limits)
    plan = _job_module(spec).plan(spec, study)
    cost = estimate_cost(plan.spec, study)
    check_memory(cost, study, memory_bytes or machine_memory())
    return Prepared(plan.spec, study, plan, cost, [], time.perf_counter() - started)


def execute(prepared: Prepared, out: Path, compute: Compute, *, overwrite: bool = False) -> Summary:
    """Fit, and write the result folder. If anything fails, `out` is left as it was."""
    check_destination(out, overwrite=overwrite)
    started = time.perf_counter()
    with one_blas_thread():
        result = _job_module(prepared.spec).run(prepared.plan, compute)
    fitted = time.perf_counter()
    compute.check_cancelled()
    compute.report("writing results", 0, 1)
    with result_folder(out, overwrite=overwrite) as folder:
        tables = {name: write_sheet(folder / f"{name}.csv", table) for name, table in result.tables.items()}
        for name, write in result.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            write(folder / name)
        summary = {
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "findings": result.findings,
            "warnings": list(dict.fromkeys([*result.warnings, *prepared.notes])),
            "notes": prepared.notes,
            "spec": shareable_spec(prepared.spec),
            "input_hashes": prepared.study.hashes,
            "versions": versions(),
            "diagnostics": result.diagnostics,
            "tables": tables,
            "timings": {
                "reading": prepared.reading_seconds,
                "fitting": fitted - started,
                "writing": time.perf_counter() - fitted,
            },
        }
        write_summary(folder, summary)
    compute.report("writing results", 1, 1)
    return Summary.read(out)


def _job_module(spec: JobSpec) -> ModuleType:
    """Imported on demand, so that a job loads only the models of its own kind."""
    return importlib.import_module(f"distcar.jobs.{spec.kind}")
