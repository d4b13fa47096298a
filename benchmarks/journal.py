"""Long studies that can be stopped and taken up again: each finished task is a line of a file."""

import argparse
import json
import tempfile
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import pandas as pd

from distcar import DistcarWarning


def study_arguments(description: str, name: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    default = Path(tempfile.gettempdir()) / f"distcar-{name}.jsonl"
    parser.add_argument("--journal", type=Path, default=default, help="remove it after changing a method")
    parser.add_argument("--seed", type=int, default=1, help="seed 0 was used in development")
    parser.add_argument("--write", type=Path, help="a page whose table is replaced by the results")
    return parser


def run_tasks(journal: Path, tasks: Iterable[dict], work: Callable[..., dict]) -> pd.DataFrame:
    """A row for each task: its keys, and what `work(**task)` returned."""
    lines = journal.read_text().split("\n")[:-1] if journal.exists() else []
    done = {json.dumps(entry["task"]): entry["result"] for entry in map(json.loads, lines)}
    rows = []
    for task in tasks:
        if json.dumps(task) not in done:
            with warnings.catch_warnings(action="ignore", category=DistcarWarning):
                done[json.dumps(task)] = work(**task)
            with journal.open("a") as file:
                file.write(json.dumps({"task": task, "result": done[json.dumps(task)]}, default=float) + "\n")
        rows.append(task | done[json.dumps(task)])
    return pd.DataFrame(rows)
