"""The simulation study as a job that can be stopped and taken up again."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from distcar import __version__
from distcar.compute import Compute, Shared
from distcar.data.assembly.study import load_study
from distcar.errors import InputError
from distcar.evaluation.simulation.generate import PAPER_AREAS, Map
from distcar.evaluation.simulation.scoring import score, summarise
from distcar.jobs.sheets import write_sheet
from distcar.spec import StudySpec

FORMAT_VERSION = 1
JOURNAL = "journal.jsonl"

Key = tuple[str, int, str]


class Journal:
    """A line of settings, then a line for each finished fit. A line cut short by a crash is done again."""

    def __init__(self, out: Path, area_map: Map, trees: int, seed: int) -> None:
        links = area_map.graph.adjacency.indices.astype("int64")
        digest = hashlib.sha256(area_map.positions.round(6).tobytes() + links.tobytes()).hexdigest()
        self.area_map, self.trees, self.seed = area_map, trees, seed
        self.path = out / JOURNAL
        settings = {"format_version": FORMAT_VERSION, "trees": trees, "seed": seed, "map": digest}
        if not self.path.exists():
            if out.exists() and (not out.is_dir() or any(out.iterdir())):
                raise InputError(f"{out} holds something other than a simulation study. Choose another --out.")
            out.mkdir(parents=True, exist_ok=True)
            self.path.write_text(json.dumps(settings | {"distcar": __version__}) + "\n", encoding="utf-8")
        *lines, unfinished = self.path.read_bytes().split(b"\n")
        try:
            begun, *fits = map(json.loads, lines)
        except ValueError:
            raise InputError(f"{self.path} is damaged. Remove the bad line, or choose another --out.") from None
        if differing := [name for name, value in settings.items() if begun.get(name) != value]:
            raise InputError(
                f"The study in {out} was begun with another {' and '.join(differing)}. Repeat its settings "
                f"(--trees {begun.get('trees')} --seed {begun.get('seed')}, the same map), or choose another --out."
            )
        if unfinished:
            with self.path.open("r+b") as file:
                file.truncate(sum(len(line) + 1 for line in lines))
        self.begun_by = str(begun.get("distcar"))
        self.done = {_key(records): records for records in fits}

    def add(self, records: list[dict[str, Any]]) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(records) + "\n")
        self.done[_key(records)] = records


def _key(records: list[dict[str, Any]]) -> Key:
    return records[0]["scenario"], records[0]["dataset"], records[0]["method"]


def run_study(journal: Journal, datasets: Mapping[str, int], methods: Sequence[str], compute: Compute) -> pd.DataFrame:
    """Fit what the journal lacks of `datasets[scenario]` data sets by each method; write and return the table."""
    wanted = [
        (name, number, method) for name, count in datasets.items() for number in range(count) for method in methods
    ]
    # The scenarios advance together, so that a study that was stopped early is still balanced.
    missing = sorted((key for key in wanted if key not in journal.done), key=lambda key: key[1] / datasets[key[0]])
    shared, already = Shared(journal.area_map), len(wanted) - len(missing)
    compute.report("simulated fits", already, len(wanted))
    tasks = ((shared, *key, journal.trees, journal.seed) for key in missing)
    for done, records in enumerate(compute.map("forest", score, tasks), start=already + 1):
        journal.add(records)
        compute.report("simulated fits", done, len(wanted))
    fits = pd.DataFrame([record for key in wanted for record in journal.done[key]])
    table = summarise(fits)
    write_sheet(journal.path.with_name("fits.csv"), fits)
    write_sheet(journal.path.with_name("study.csv"), table)
    return table


def load_map(table: str | None, areas: int | None, places: Mapping[str, Any]) -> tuple[Map, tuple[str, ...]]:
    """A table's map, read with the settings in `places`, or else an invented one; and notes on the reading."""
    if table is None:
        if places:
            raise InputError(f"--{next(iter(places))} describes a TABLE of areas, but none is given.")
        return Map.invented(areas or PAPER_AREAS), ()
    if areas is not None:
        raise InputError("--areas is the size of an invented map. Leave it out, or leave out TABLE.")
    study = load_study(StudySpec(table=table, **places))
    return Map(study.geography.locations("The simulation").cartesian, study.geography.neighbourhood()), study.notes
