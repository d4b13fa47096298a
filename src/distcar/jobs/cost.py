"""What a job will take, from its size alone.

The rates were fitted to runs on one Xeon core. They are meant to tell a minute from an hour, and a laptop's job from a
server's: how many rounds a fit takes, and how soon halving drops a setting, cannot be known beforehand.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

import psutil

from distcar.errors import InputError
from distcar.spec import CompareSpec, ErfSpec, JobSpec, PredictSpec

if TYPE_CHECKING:
    from distcar.data.study import Study

GIB = 2**30
START_SECONDS = 3.0
LIBRARIES_BYTES = 400 * 2**20
# A table is held as read, encoded, imputed and binned.
BYTES_PER_CELL = 48
# Factors, posterior draws and results, for each area of a model that is being fitted.
BYTES_PER_AREA = 14_000
BYTES_PER_RESULT_ROW = 500
BYTES_PER_NODE = 14
# How many spatial models a run of NUTS is worth, for each 1,000 draws.
FITS_PER_1000_DRAWS = 60
USUAL_ROUNDS = 7
DEFAULT_TREES, DEFAULT_MIN_NODE, DEFAULT_ITERATIONS = 1000, 5, 5

# For one fit of a model: plain forests grown, spatial models fitted, forests kept. None stands for its iterations.
_WORK: dict[str, tuple[float | None, float | None, int]] = {
    "auto": (20, 25, 3),
    "car-forest": (None, None, 1),
    "sar-forest": (None, None, 1),
    "linear": (0, 0, 0),
    "car": (0, 2, 0),
    "forest": (1, 0, 1),
    "grf": (10, 0, 1),
    "lag-forest": (2, 1, 1),
    "esf-forest": (3, 2, 1),
    "spatial-forest-pl": (100, 0, 1),
    "spatial-forest-np": (100, 0, 1),
}
_OTHER_WORK = (8, 2, 1)


@dataclass(frozen=True)
class Cost:
    """Rough figures: `seconds` of one core's time, and the most memory held at once."""

    seconds: float
    memory_bytes: int

    def seconds_on(self, cores: int) -> float:
        """About a fifth of the work is sparse fits, which wait for each other."""
        return START_SECONDS + (self.seconds - START_SECONDS) * (0.2 + 0.8 / cores)


def estimate_cost(spec: JobSpec, study: "Study") -> Cost:
    """Works on a spec as given, and more closely once its defaults are filled in."""
    seconds, memory = _erf(spec, study) if isinstance(spec, ErfSpec) else _prediction(spec, study)
    return Cost(START_SECONDS + seconds, int(LIBRARIES_BYTES + 16 * study.table.size + memory))


def machine_memory() -> int:
    """The machine's memory, or the container's share of it."""
    limits = [psutil.virtual_memory().total]
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def check_memory(cost: Cost, study: "Study", memory_bytes: int) -> None:
    if cost.memory_bytes > memory_bytes:
        raise InputError(
            f"This job on the {len(study.ids):,} areas of {study.source} would need about "
            f"{cost.memory_bytes / GIB:,.1f} GiB of memory, and there is {memory_bytes / GIB:,.1f} GiB. "
            "Use fewer areas, columns, trees, neighbours or outcomes, or a larger machine."
        )


def _prediction(spec: PredictSpec | CompareSpec, study: "Study") -> tuple[float, float]:
    areas = len(study.ids)
    # Until the job has chosen its features, text columns may be names, which it will leave out.
    width = _width(study, spec.features) if spec.features else study.table.shape[1]
    trees, iterations = max(spec.trees or [DEFAULT_TREES]), max(spec.iterations or [DEFAULT_ITERATIONS])
    forest = trees * _tree_seconds(areas, min(fmean(spec.mtry or [width / 3]), width))
    if isinstance(spec, CompareSpec):
        models, targets, tuning_folds = list(spec.models), 1, spec.inner_folds
        fits = spec.repeats * 0.8 * (1 if spec.holdout else spec.folds or 5)
    else:
        models = [] if spec.from_model else [spec.model]
        targets, tuning_folds = max(len(spec.target), 1), spec.folds or 10
        fits = targets * (1 + spec.explain)
    # One run scores every number of iterations and every node size, and halving saves about two thirds of the rest.
    grid = math.prod(max(len(values), 1) for values in (spec.neighbours, spec.mtry, spec.trees, spec.bandwidth))
    if grid > 1 or len(spec.min_node) > 1 or len(spec.iterations) > 1:
        fits *= 1 + tuning_folds * max(grid * max(len(spec.min_node), 1) / (3 if spec.search == "halving" else 1), 1)
    seconds, kept = 0.0, 0
    for model in models:
        forests, spatial, held = _WORK.get(model, _OTHER_WORK)
        forests, spatial = (iterations if count is None else count for count in (forests, spatial))
        sampled = 4 * FITS_PER_1000_DRAWS if spatial and spec.engine == "pymc" else 0
        seconds += forests * forest + (spatial + sampled) * _spatial_seconds(areas) + 2e-7 * areas * width
        kept = max(kept, held)
    nodes = trees * areas * min(3.5 / min(spec.min_node or [DEFAULT_MIN_NODE]), 1.3)
    at_once = 1 if fits == 1 else 3
    memory = areas * (BYTES_PER_CELL * width + BYTES_PER_AREA) + kept * nodes * BYTES_PER_NODE + 24 * width**2
    return fits * seconds, at_once * memory + _graph_bytes(
        study, spec.neighbours
    ) + targets * areas * BYTES_PER_RESULT_ROW


def _erf(spec: ErfSpec, study: "Study") -> tuple[float, float]:
    areas, width = len(study.ids), _width(study, [*spec.confounders, *spec.linear])
    forest = spec.trees * _tree_seconds(areas, width / 2) if spec.confounders else 0.0
    spatial = 2 * _spatial_seconds(areas)
    each = {
        "glmm": 2 * spatial,
        "one-pass": 1.3 * forest + 2 * spatial,
        "spar-forest": min(USUAL_ROUNDS, spec.iterations) * (1.3 * forest + spatial) + spatial,
        "debiased": 2 * forest + 6 * spatial + 2e-5 * areas * width,
    }
    sampling = spec.chains * spec.draws / 1000 * FITS_PER_1000_DRAWS * spatial + 20 if spec.engine == "pymc" else 0
    questions = len(spec.outcome) * (1 if spec.joint else len(spec.exposure)) * len(spec.shape)
    fits = questions * len(spec.method)
    memory = min(fits, 3) * (areas * (BYTES_PER_CELL * width + BYTES_PER_AREA + 3 * spec.trees) + 24 * width**2)
    memory += fits * areas * BYTES_PER_RESULT_ROW + _graph_bytes(study, [spec.neighbours or 0])
    if spec.engine == "pymc":
        memory += 2 * 16 * areas * spec.draws * spec.chains
    return questions * sum(each[method] + sampling for method in spec.method), memory


def _width(study: "Study", names: list[str]) -> int:
    """Columns once categories are spread out."""
    levels = [study.table[name].nunique() for name in names if name in study.table and study.table[name].dtype != float]
    return len(names) + sum(levels) - len(levels)


def _tree_seconds(areas: int, tried: float) -> float:
    return 2e-5 + 1e-9 * areas * math.log2(areas + 1) * (12 + tried)


def _spatial_seconds(areas: int) -> float:
    """A planar graph's factor costs more than its size."""
    return 0.05 + 0.5 * (areas / 7000) ** 1.3


def _graph_bytes(study: "Study", neighbours: list[int]) -> float:
    """The links, and what they fill in of the factor."""
    links = len(study.ids) * max(neighbours, default=0) if study.graph is None else study.graph.adjacency.nnz
    return 200 * min(links, len(study.ids) ** 2)
