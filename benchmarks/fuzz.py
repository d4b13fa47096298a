"""Damaged files, read under a cap on time and memory. Each must give a result or a refusal in distcar's own words.

python benchmarks/fuzz.py [NAME ...] [--inputs N] [--seed N] [--keep DIR] [--also FILE ...]

Tables are read both as on a desktop and within a server's limits. A saved model is loaded and then made to predict;
its damage lies inside the archive, with the checksums put right, since those catch everything else. Linux only.
"""

import argparse
import io
import json
import multiprocessing
import os
import random
import re
import resource
import shutil
import sys
import tempfile
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

SECONDS, MEMORY_BYTES = 30, 2**31
RELEASE = Path(__file__).parents[1] / "tests" / "releases" / "0.1.0"
# Each of these starts a process, and gets this share of the inputs.
SLOW, SLOW_SHARE = ("dta", "sav", "xpt", "rds", "feather", "sas7bdat", "xls"), 0.1
WORDS = [
    b'"',
    b",",
    b"\n",
    b"\r",
    b";",
    b"\0",
    b"-",
    b"1e999",
    b"NaN",
    b"null",
    b"[]",
    b"{}",
    b"-1",
    b"9" * 30,
    b"\xff\xfe",
]
NUMBERS = [0, 1, -1, 2, 255, 2**15, 2**31 - 1, -(2**31), 10**6]


def write_samples(folder: Path) -> dict[str, Path]:
    import geopandas
    import pyreadstat
    import rdata
    import shapely

    rows = np.arange(12)
    table = pd.DataFrame(
        {"id": [f"{n + 1:05}" for n in rows], "kind": ["é", "b", "c"] * 4, "v": rows / 8, "n": rows * 7}
    )
    zones = geopandas.GeoDataFrame(table, geometry=shapely.box(rows, 0, rows + 1, 1), crs=4326)
    arcs = [[[n, 0], [1, 0], [0, 1], [-1, 0], [0, -1]] for n in range(12)]
    members = [{"type": "Polygon", "arcs": [[n]], "properties": row} for n, row in enumerate(table.to_dict("records"))]
    topology = {"type": "Topology", "transform": {"scale": [1, 1], "translate": [0, 0]}, "arcs": arcs}
    topology["objects"] = {"a": {"type": "GeometryCollection", "geometries": members}}
    chain = np.eye(12, k=1, dtype=int) + np.eye(12, k=-1, dtype=int)

    def zipped(driver: str, name: str) -> Callable[[Path], Any]:
        def write(path: Path) -> None:
            (parts := folder / f"parts-{name}").mkdir()
            zones.to_file(parts / name, driver=driver)
            shutil.make_archive(str(path.with_suffix("")), "zip", parts)

        return write

    writers: dict[str, Callable[[Path], Any]] = {
        "csv": lambda path: table.to_csv(path, index=False),
        "txt": lambda path: path.write_text("Title\n\n" + table.to_csv(sep=";", decimal=",") + "Total;9\n", "utf-16"),
        "csv.gz": lambda path: table.to_csv(path, index=False),
        "xlsx": lambda path: table.to_excel(path, index=False),
        "parquet": zones.to_parquet,
        "feather": zones.to_feather,
        "json": lambda path: table.to_json(path, orient="records"),
        "columns.json": table.to_json,
        "geojson": zones.to_file,
        "topojson": lambda path: path.write_text(json.dumps(topology)),
        "gpkg": zones.to_file,
        "fgb": zones.to_file,
        "shp.zip": zipped("ESRI Shapefile", "a.shp"),
        "gdb.zip": zipped("OpenFileGDB", "a.gdb"),
        "dbf": lambda path: shutil.copy(folder / "parts-a.shp" / "a.dbf", path),
        "dta": lambda path: table.astype({"kind": "category"}).to_stata(path, version=118),
        "sav": lambda path: pyreadstat.write_sav(table, path),
        "xpt": lambda path: pyreadstat.write_xport(table, path),
        "rds": lambda path: rdata.write_rds(path, table, compression=None),
        "matrix.graph": pd.DataFrame(chain, table["id"], table["id"]).to_csv,
        "bugs.graph": lambda path: path.write_text(
            f"list(num=c{tuple(chain.sum(1).tolist())}, adj=c{tuple((chain.nonzero()[1] + 1).tolist())})"
        ),
        "gwt.graph": lambda path: path.write_text("12\n" + "".join(f"{n} {n + 1} 0.5\n" for n in range(1, 12))),
    }
    with warnings.catch_warnings(action="ignore"):
        for name, write in writers.items():
            write(folder / f"sample.{name}")
    return {name: folder / f"sample.{name}" for name in writers} | {
        path.name: path for path in sorted(RELEASE.glob("models/*"))
    }


def damaged_bytes(content: bytes, chance: random.Random) -> bytes:
    data = bytearray(content)
    # Much of a database's file is empty.
    busy = [place for place, byte in enumerate(data) if byte] or [0]
    for _ in range(chance.choice([1, 1, 2, 4, 12])):
        at, kind = min(chance.choice(busy), len(data)), chance.random()
        if kind < 0.45:
            data[at : at + 1] = chance.randbytes(1)
        elif kind < 0.7:
            data[at : at + 4] = chance.choice(NUMBERS).to_bytes(4, chance.choice(["big", "little"]), signed=True)
        elif kind < 0.85:
            data[at : at + chance.randrange(4)] = chance.choice(WORDS)
        elif kind < 0.96:
            data[at : at + chance.randrange(40)] = data[chance.choice(busy) :][: chance.randrange(40)]
        else:
            del data[at:]
    return bytes(data)


def damaged_json(content: bytes, chance: random.Random) -> bytes:
    """One value changed or removed, so that the text still parses."""
    holders, waiting = [], [document := json.loads(content)]
    while waiting:
        node = waiting.pop()
        keys = list(node) if isinstance(node, dict) else range(min(len(node), 30))
        holders += [(node, key) for key in keys]
        waiting += [node[key] for key in keys if isinstance(node[key], dict | list)]
    (node, key), (other, place) = chance.choice(holders), chance.choice(holders)
    if chance.random() < 0.15:
        del node[key]
    else:
        node[key] = chance.choice(
            [*NUMBERS, 10**30, 0.5, 1e308, None, "", "x", [], {}, json.loads(json.dumps(other[place]))]
        )
    return json.dumps(document).encode()


def damaged_array(content: bytes, chance: random.Random) -> bytes:
    array, kind = np.load(io.BytesIO(content)).copy(), chance.random()
    if kind < 0.6 and array.size and array.dtype.kind in "iuf":
        values = [*NUMBERS, *([np.nan, np.inf] if array.dtype.kind == "f" else [])]
        with np.errstate(all="ignore"):
            array.flat[chance.randrange(array.size)] = np.array(chance.choice(values)).astype(array.dtype)
    else:
        array = chance.choice(
            [np.atleast_1d(array)[:-1], np.atleast_1d(array)[:0], array.T, array[None], array.astype(bool)]
        )
    np.save(saved := io.BytesIO(), array)
    return saved.getvalue()


def damaged(name: str, content: bytes, chance: random.Random) -> bytes:
    if name.endswith("json") and chance.random() < 0.7:
        return damaged_json(content, chance)
    if name.endswith(".npy") and chance.random() < 0.9:
        return damaged_array(content, chance)
    if name.endswith(".xml") and chance.random() < 0.5:
        found = chance.choice(list(re.finditer(rb"\d+", content)))
        return content[: found.start()] + str(chance.choice(NUMBERS)).encode() + content[found.end() :]
    if not content.startswith(b"PK") or chance.random() < 0.15:
        return damaged_bytes(content, chance)
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        members = [member for member in old.namelist() if old.getinfo(member).file_size]
        likely = [member for member in members if re.search(r"content\.json|sheet1|a00000009\.gdbtabl", member)]
        victim = chance.choice(likely if likely and chance.random() < 0.5 else members)
        for member in members:
            new.writestr(member, damaged(member, old.read(member), chance) if member == victim else old.read(member))
    return changed.getvalue()


def use(path: Path, limited: bool) -> None:
    from distcar.data.assembly.study import load_study
    from distcar.data.reading.files import ReadingLimits
    from distcar.models.predict.registry import load_model
    from distcar.spec import StudySpec

    limits = ReadingLimits(unpacked_bytes=2**26, cells=10**6) if limited else None
    if path.suffix == ".distcar":
        load_model(path).predict_interval(pd.read_csv(RELEASE / "areas.csv"))
    elif path.suffix == ".graph":
        load_study(StudySpec(table=str(path.with_name("sample.csv")), id="id", graph=str(path)), limits)
    else:
        load_study(StudySpec(table=str(path), id=None if ".own." in path.name else "id"), limits)


def work(line: Connection) -> None:
    from distcar.errors import DistcarError

    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    # The libraries themselves take some 2 GiB of address space.
    cap = psutil.Process().memory_info().vms + 2 * MEMORY_BYTES
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    while True:
        order = line.recv()
        try:
            use(*order)
            line.send("result")
        except DistcarError:
            line.send("refusal")
        except BaseException as error:
            ours = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "distcar" in Path(frame.filename).parts
            ]
            place = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else ""
            line.send(f"{type(error).__name__} at {place}: {str(error)[:80]!r}")


class Worker:
    """A process that is replaced whenever an input kills it or outlasts the cap."""

    def __init__(self) -> None:
        self.line, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.get_context("spawn").Process(target=work, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()

    def outcome(self, path: Path, limited: bool, seconds: float) -> str:
        self.line.send((path, limited))
        try:
            if self.line.poll(seconds):
                return self.line.recv()
            fault = "no end"
        except (EOFError, ConnectionError):
            fault = "crash"
        self.process.kill()
        self.__init__()
        return fault


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="ends of the samples' names, such as csv or distcar")
    parser.add_argument("--inputs", type=int, default=200, help="for each sample")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the inputs that fail")
    parser.add_argument("--also", type=Path, nargs="+", default=[], help="more tables to damage, such as .xls files")
    args = parser.parse_args()
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system", "MALLOC_ARENA_MAX": "1"}
    worker, totals = Worker(), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        for name, sample in (write_samples(Path(folder)) | {f"own.{path.name}": path for path in args.also}).items():
            if args.names and not name.endswith(tuple(args.names)):
                continue
            # This also compiles the kernels.
            if (sound := worker.outcome(sample, False, 20 * SECONDS)) != "result" and not name.startswith("own."):
                sys.exit(f"The sound {name} gave {sound}.")
            outcomes, path = Counter[str](), Path(folder, f"damaged.{name}")
            for number in range(round(args.inputs * (SLOW_SHARE if name.endswith(SLOW) else 1))):
                path.write_bytes(damaged(name, sample.read_bytes(), random.Random(f"{args.seed} {name} {number}")))
                outcomes[outcome := worker.outcome(path, number % 2 == 1, SECONDS)] += 1
                if args.keep and outcome not in ("result", "refusal"):
                    shutil.copy(path, args.keep / f"{outcome.split()[0]}-{args.seed}-{number}.{name}")
            print(f"{name}: {dict(outcomes)}", flush=True)
            totals += outcomes
    faults = totals.total() - totals["result"] - totals["refusal"]
    print(f"{totals.total():,} inputs: {totals['result']:,} results, {totals['refusal']:,} refusals, {faults:,} faults")
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
