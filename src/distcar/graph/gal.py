"""A graph as a GAL file, which GeoDa, PySAL and spdep read."""

import re
from collections.abc import Iterable
from pathlib import Path

from distcar.graph.adjacency import Graph


def write_gal(path: Path, graph: Graph, ids: Iterable[str], *, keyed: bool = True) -> None:
    """The format splits on white space, so an id that holds any is written in double quotes.

    GeoDa takes the ids for row numbers unless the header names their layer and column: those of results.gpkg.
    """
    names = ['"' + name.replace('"', '""') + '"' if re.search(r'[\s"]', name) else name for name in ids]
    starts, neighbours = graph.adjacency.indptr.tolist(), [names[row] for row in graph.adjacency.indices.tolist()]
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(f"0 {len(names)} areas id\n" if keyed else f"{len(names)}\n")
        for name, start, end in zip(names, starts[:-1], starts[1:], strict=True):
            file.write(f"{name} {end - start}\n{' '.join(neighbours[start:end])}\n")
