"""Any job from spec to result folder, in two halves: `prepare` refuses what it can, and `execute` fits."""

import hashlib
import importlib
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from distcar.compute import Compute, one_blas_thread
from distcar.data.assembly.sources import with_whole_names
from distcar.data.assembly.study import Study, load_study
from distcar.data.reading.files import ReadingLimits
from distcar.data.screening.checks import screen
from distcar.graph.gal import write_gal
from distcar.jobs.cost import Cost, check_memory, estimate_cost, machine_memory
from distcar.jobs.folder import check_destination, result_folder, write_optional
from distcar.jobs.geopackage import write_geopackage
from distcar.jobs.overview import column_roles, describe_study, graphs_used
from distcar.jobs.placement import open_backend
from distcar.jobs.result import Result
from distcar.jobs.settings import read_job_file
from distcar.jobs.sheets import write_sheet
from distcar.jobs.summary import Summary, plain, shareable_spec, versions, write_summary
from distcar.notes import notes_and_warnings, without_columns
from distcar.report.contents import Contents, Places, exposure_table
from distcar.report.document import write_report
from distcar.spec import ErfSpec, JobSpec, parse_spec

__all__ = ["PreparedJob", "Summary", "execute", "prepare", "run"]


@dataclass(frozen=True)
class PreparedJob:
    """A job whose input has passed every check. `spec` has the defaults filled in.

    `cautions` are the warnings: whatever in the input may have changed the result. `notes` are routine repairs, and
    settings that had no effect. Neither speaks of columns that the job does not use.
    """

    spec: JobSpec
    study: Study
    plan: Any
    cost: Cost
    cautions: list[str]
    notes: list[str]
    reading_seconds: float


def prepare(spec: JobSpec, *, limits: ReadingLimits | None = None, memory_bytes: int | None = None) -> PreparedJob:
    """Read and check the input. A job that needs more than `memory_bytes` (default: all there is) is refused."""
    started = time.perf_counter()
    with one_blas_thread():
        study = load_study(spec, limits)
        spec = with_whole_names(spec, list(study.table))
        available = memory_bytes or machine_memory()
        # Planning encodes the features, which can itself be what does not fit.
        check_memory(estimate_cost(spec, study), study, available)
        plan = _job_module(spec).plan(spec, study)
        cost = estimate_cost(plan.spec, study)
        check_memory(cost, study, available)
        said = [*study.notes, *screen(study, plan.spec.model_dump()), *plan.notes]
        unused = set(study.table) - set(column_roles(plan.spec, study))
        notes, warnings = notes_and_warnings(without_columns(said, unused))
        return PreparedJob(plan.spec, study, plan, cost, warnings, notes, time.perf_counter() - started)


def execute(prepared: PreparedJob, out: Path, compute: Compute, *, overwrite: bool = False) -> Summary:
    """Fit, and write the result folder. If anything fails, `out` is left as it was."""
    check_destination(out, overwrite=overwrite)
    started = time.perf_counter()
    with one_blas_thread():
        result = _job_module(prepared.spec).run(prepared.plan, compute)
    fitted = time.perf_counter()
    compute.report("writing results", 0, 1)
    with result_folder(out, overwrite=overwrite) as folder:
        summary = _write_results(folder, prepared, result)
        timings = {"reading": prepared.reading_seconds, "fitting": fitted - started}
        write_summary(folder, summary | {"timings": timings | {"writing": time.perf_counter() - fitted}})
        compute.check_cancelled()
    compute.report("writing results", 1, 1)
    return Summary.read(out)


def run(
    job: JobSpec | Mapping[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    ray: str | None = None,
    workers: int | None = None,
) -> Summary:
    """Do what `distcar run` does. `job` is a spec, its settings as a dictionary, or the path of a TOML job file."""
    if isinstance(job, str | os.PathLike):
        job = read_job_file(job)
    elif isinstance(job, Mapping):
        job = parse_spec(job)
    check_destination(Path(out), overwrite=overwrite)
    prepared = prepare(job)
    with open_backend(ray, workers) as backend:
        return execute(prepared, Path(out), Compute(backend), overwrite=overwrite)


def _write_results(folder: Path, prepared: PreparedJob, result: Result) -> dict[str, Any]:
    """Write all but summary.json, and return what goes into that."""
    spec, study = prepared.spec, prepared.study
    tables = dict(result.tables)
    if isinstance(spec, ErfSpec):
        tables["exposures"] = exposure_table(study.table[spec.exposure])
    graphs = graphs_used(spec, study, result.diagnostics)
    summary: dict[str, Any] = {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "findings": result.findings,
        "warnings": list(dict.fromkeys([*prepared.cautions, *result.warnings, *prepared.notes])),
        "notes": prepared.notes,
        "spec": shareable_spec(spec),
        "study": describe_study(study, next(iter(graphs.values()), None)),
        "input_hashes": study.hashes | _saved_model_hash(spec),
        "versions": versions(),
        "diagnostics": plain(result.diagnostics),
        "tables": {name: write_sheet(folder / f"{name}.csv", table) for name, table in tables.items()},
    }
    files = dict(result.files)
    files.update(
        {name: partial(write_gal, graph=used.graph, ids=used.ids, keyed=study.has_ids) for name, used in graphs.items()}
    )
    optional: dict[str, Callable[[Path], None]] = {
        **{name: partial(_write_file, name, write) for name, write in files.items()},
        "The GeoPackage": lambda into: write_geopackage(into, study, tables),
        # Last, so that it shows the warnings about the others.
        "The report": lambda into: write_report(
            into,
            Contents.of(
                summary, tables, Places.of(study.geography.ids, study.geography.points, study.geography.geometry)
            ),
        ),
    }
    for what, write in optional.items():
        summary["warnings"][:0] = write_optional(folder, what, write)
    return summary


def _write_file(name: str, write: Callable[[Path], None], folder: Path) -> None:
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    write(folder / name)


def _saved_model_hash(spec: JobSpec) -> dict[str, str]:
    if (path := getattr(spec, "from_model", None)) is None:
        return {}
    with Path(path).open("rb") as file:
        return {"from_model": hashlib.file_digest(file, "sha256").hexdigest()}


def _job_module(spec: JobSpec) -> ModuleType:
    """Imported on demand, so that a job loads only the models of its own kind."""
    return importlib.import_module(f"distcar.jobs.{spec.kind}")
