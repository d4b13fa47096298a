"""Which areas are held out together. A fold is an array of rows of a sample, all of which have a target."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from distcar.arrays import Floats, Ints
from distcar.compute import one_blas_thread
from distcar.errors import InputError
from distcar.graph import Points
from distcar.models.predict.base import Predictor
from distcar.models.predict.panel.gaps import cell_folds, forecast_folds, wanted_designs
from distcar.models.predict.sample import FEWEST_AREAS, Areas, Sample, Training

Scheme = Literal["random", "spatial", "areas", "forecast"]

FOLDS_ROLE = 101
KMEANS_STARTS = 5
# Blocks are tried at these mean numbers of areas.
BLOCK_SIZES = (3, 10, 30, 100, 300, 1_000, 3_000)
# With fewer areas to predict than this, their distances say little about a design.
FEWEST_TO_MATCH = 5


@dataclass(frozen=True)
class Partition:
    """Folds, and a phrase that says how they were made."""

    folds: list[Ints]
    description: str
    # How many times farther from the data the areas to predict lie than the held-out areas did.
    shortfall: float = 1.0


@dataclass(frozen=True)
class Fold:
    """A training set and its held-out areas, encoded once for every candidate."""

    training: Training
    areas: Areas


def encode_fold(model: Predictor[Any], sample: Sample, rows: Ints, onward: bool = False) -> Fold:
    with one_blas_thread():
        training, held = model.encode_training(sample.hiding(rows, onward=onward)), sample.to_predict(rows)
        features = training.encoder.transform(held.table, warn=False)
        return Fold(training, model.areas_of(held, features))


def default_scheme(sample: Sample) -> Scheme:
    """In a panel, the one that mimics most of the rows to predict."""
    return "random" if sample.periods is None else wanted_designs(sample)[0]


def check_folds(sample: Sample, count: int, scheme: Scheme | None) -> None:
    if scheme in ("areas", "forecast") and sample.periods is None:
        raise InputError(f"--cv {scheme} is for areas by periods. Name the column of periods with --period.")
    if scheme == "forecast":
        forecast_folds(sample, count)
        return
    if scheme in ("areas", "spatial"):
        sample = sample.by_area()
    areas = int(sample.known.sum())
    if count > areas or areas - -(-areas // count) < FEWEST_AREAS:
        advice = f"Give --folds {areas}, or use" if areas > FEWEST_AREAS else "Use"
        raise InputError(
            f"{areas:,} areas with a value of {sample.target_name} cannot make {count:,} folds that each leave "
            f"{FEWEST_AREAS} to fit on. {advice} a model with fixed settings: --model linear needs no folds."
        )
    if scheme == "spatial" and sample.points is None and sample.graph is None:
        raise InputError("Spatial folds need to know where the areas are. Give --coords, --geometry or --graph.")


def make_folds(sample: Sample, count: int, scheme: Scheme, seed: int, repeat: int = 0) -> list[Ints]:
    """Random folds of equal size, or compact regions: k-means clusters of the centroids, else parts of the graph.

    A panel's spatial folds hold whole areas, and its other schemes are those of `panel.gaps`.
    """
    known = np.flatnonzero(sample.known)
    rng = np.random.default_rng([seed, FOLDS_ROLE, repeat])
    if sample.periods is not None:
        if scheme in ("random", "forecast"):
            return cell_folds(sample, count, rng)[0] if scheme == "random" else forecast_folds(sample, count)
        once = sample.by_area()
        return area_folds(
            sample, once, make_folds(once, count, "random" if scheme == "areas" else scheme, seed, repeat)
        )
    if scheme == "random":
        return [np.sort(rows) for rows in np.array_split(rng.permutation(known), count)]
    observed = sample.observed()
    labels = _blocks(observed, count, rng) if observed.points is None else _kmeans(observed.points, count, rng)
    folds: list[Ints] = [known[rows] for rows in _deal(labels, count)]
    if len(known) - max(map(len, folds)) < FEWEST_AREAS:
        raise InputError(
            f"One spatial fold holds {max(map(len, folds)):,} of the {len(known):,} areas, which leaves too few to fit "
            "on. Look for stray coordinates, or use more --folds or --cv random."
        )
    return folds


def area_folds(panel: Sample, once: Sample, folds: list[Ints]) -> list[Ints]:
    """Folds of the panel's areas taken `once`, as folds of all their rows."""
    return [np.flatnonzero(panel.known & np.isin(panel.nodes, once.nodes[rows])) for rows in folds]


def random_holdout(sample: Sample, share: float, seed: int, repeat: int) -> Ints:
    known = np.flatnonzero(sample.known)
    count = round(share * len(known))
    if not 1 <= count <= len(known) - FEWEST_AREAS:
        raise InputError(
            f"A holdout of {share:g} of {len(known):,} areas leaves too few on one side. Change --holdout."
        )
    return np.sort(np.random.default_rng([seed, FOLDS_ROLE, repeat]).permutation(known)[:count])


def matched_folds(sample: Sample, count: int, seed: int) -> Partition:
    """Folds whose areas lie as far from the training areas as the areas to predict do.

    Random folds are compared with folds of ever larger blocks, by the Wasserstein distance between the two sets of
    distances to the nearest training area. Blocks are used only if they are clearly the better match.
    """
    random = Partition(make_folds(sample, count, "random", seed), f"{count} random folds")
    known, wanted = np.flatnonzero(sample.known), np.flatnonzero(~sample.known)
    if len(wanted) < FEWEST_TO_MATCH or (sample.points is None and sample.graph is None):
        return random
    goal = _reach(sample, known, wanted)
    grid = (np.arange(200) + 0.5) / 200

    def distances(folds: list[Ints]) -> Floats:
        return np.concatenate([_reach(sample, np.setdiff1d(known, rows), rows) for rows in folds])

    # On a log scale, so that a few remote areas do not choose the design for the rest.
    usual = distances(random.folds)
    unit = usual[usual > 0].mean() if (usual > 0).any() else 1.0

    def profile(values: Floats) -> Floats:
        return np.quantile(np.log1p(values / unit), grid)

    best, reached = random, usual
    mismatch = 0.7 * np.abs(profile(usual) - profile(goal)).mean() - 0.5 / np.sqrt(len(wanted))
    rng, observed = np.random.default_rng([seed, FOLDS_ROLE, 0, 1]), sample.observed()
    for blocks in sorted({max(count, len(known) // size) for size in BLOCK_SIZES}, reverse=True):
        if mismatch <= 0:
            break
        folds: list[Ints] = [known[rows] for rows in _deal(_blocks(observed, blocks, rng), count)]
        if len(known) - max(map(len, folds)) < max(FEWEST_AREAS, len(known) / 2):
            continue
        found = distances(folds)
        if (gap := np.abs(profile(found) - profile(goal)).mean()) < mismatch:
            size = round(len(known) / blocks)
            best = Partition(folds, f"{len(folds)} folds of blocks of about {size:,} neighbouring areas")
            mismatch, reached = gap, found
    return Partition(best.folds, best.description, float(np.median(goal) / max(np.median(reached), unit)))


def _reach(sample: Sample, training: Ints, rows: Ints) -> Floats:
    """The mean distance from each of `rows` to its three nearest training areas; without centroids, steps to one."""
    if sample.points is not None:
        return sample.points.take(training).nearest(sample.points.take(rows), 3)[1].mean(axis=1)
    steps, _ = _nearest_in_graph(sample, training)
    return np.where(np.isfinite(steps), steps, steps[np.isfinite(steps)].max() + 1)[rows]


def _nearest_in_graph(sample: Sample, rows: Ints) -> tuple[Floats, Ints]:
    """For each area, the steps to the nearest of `rows`, and that one's node (negative if there is no path)."""
    from scipy.sparse.csgraph import dijkstra

    assert sample.graph is not None
    steps, _, source = dijkstra(
        sample.graph.adjacency, indices=sample.nodes[rows], unweighted=True, min_only=True, return_predecessors=True
    )
    return steps[sample.nodes], source[sample.nodes]


def _blocks(sample: Sample, count: int, rng: np.random.Generator) -> Ints:
    """Each area joins the nearest of `count` areas picked at random."""
    centres = rng.choice(len(sample), count, replace=False)
    if sample.points is not None:
        return sample.points.take(centres).nearest(sample.points, 1)[0][:, 0]
    assert sample.graph is not None
    source = _nearest_in_graph(sample, centres)[1]
    return np.where(source >= 0, source, -1 - sample.graph.components[sample.nodes])


def _kmeans(points: Points, count: int, rng: np.random.Generator) -> Ints:
    from scipy.cluster.vq import kmeans, vq

    scaled = points.cartesian - points.cartesian.mean(axis=0)
    scaled /= np.abs(scaled).max() or 1.0
    centres, _ = kmeans(scaled, count, iter=KMEANS_STARTS, seed=rng)
    return vq(scaled, centres)[0]


def _deal(labels: Ints, count: int) -> list[Ints]:
    """Whole blocks go to the smallest fold so far, largest block first."""
    _, block_of, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    fold_of, totals = np.empty(len(sizes), dtype=int), np.zeros(count)
    for block in np.argsort(-sizes, kind="stable"):
        fold_of[block] = np.argmin(totals)
        totals[fold_of[block]] += sizes[block]
    return [np.flatnonzero(fold_of[block_of] == fold) for fold in np.flatnonzero(totals)]
