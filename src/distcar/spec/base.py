"""What every kind of job has: where its areas come from, and how they are read."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

T = TypeVar("T")


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


# A list that may be written as its one member.
Many = Annotated[list[T], BeforeValidator(_as_list)]
Count = Annotated[int, Field(ge=1)]
Engine = Literal["laplace", "pymc"]

# The fields that name an input file: a client uploads them, and a job file's are relative to it.
FILE_FIELDS = ("table", "geometry", "graph")


class StudySpec(BaseModel):
    """A field's name is its key in a job file, its protobuf field and, with dashes, its flag."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    table: str = Field(description="The table of areas, one row each.")
    id: str | None = Field(None, description="Column that identifies an area. Default: the row number.")
    coords: Many[str] = Field([], description="The two columns of centroids, as X,Y or longitude,latitude.")
    crs: str | None = Field(None, description="Reference system of the coordinates, such as EPSG:27700.")
    geometry: str | None = Field(None, description="File of boundaries, joined on the id.")
    graph: str | None = Field(None, description="Adjacency (GAL, INLA graph or edge list), joined on the id.")
    categorical: Many[str] = Field([], description="Columns of numbers that are codes for categories.")
    level: float = Field(0.95, gt=0, lt=1, description="Probability that an interval covers.")
    seed: int = Field(0, ge=0, lt=2**63, description="The same seed and inputs give the same results.")
