"""What every kind of job has: where its areas come from, and how they are read."""

import codecs
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

T = TypeVar("T")


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


# A list that may be written as its one member.
Many = Annotated[list[T], BeforeValidator(_as_list)]
Count = Annotated[int, Field(ge=1)]
Engine = Literal["laplace", "pymc"]
SpaceTime = Literal["ar1", "additive", "type-1", "type-2", "type-3", "type-4"]

# The fields that name an input file, in the kinds of job that have them:
# a client uploads them, and a job file's are relative to it.
FILE_FIELDS = ("table", "geometry", "graph", "from_model")


_MARKS_BY_NAME = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|", "point": "."}


class TableSpec(BaseModel):
    """A table, and the settings that settle what its file leaves open."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    table: str = Field(description="The table of areas, one row each.")
    encoding: str | None = Field(default=None, description="Text encoding, such as cp1252. Default: detected.")
    separator: str | None = Field(
        default=None, description="Character between cells, or 'tab' or 'space'. Default: detected."
    )
    decimal: str | None = Field(default=None, description="Decimal mark, 'point' or 'comma'. Default: detected.")
    header_row: Count | None = Field(default=None, description="Row of the column names, from 1. Default: detected.")
    sheet: str | None = Field(default=None, description="Name or number of the workbook's sheet.")
    layer: str | None = Field(default=None, description="Layer of a geographic file that has several.")
    missing: Many[str] = Field(default=[], description="More marks for a missing value, such as -999.")
    zero: Many[str] = Field(default=[], description="Marks that mean zero, such as -.")
    keep: Many[str] = Field(
        default=[],
        description="Values that look like fill values (such as -99), and ids of rows that look like totals, to keep.",
    )

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            if value is not None and (codecs.lookup(value).name in ("punycode", "idna") or not "a".encode(value)):
                raise LookupError(value)
        except (LookupError, ValueError):
            raise ValueError("Should be a text encoding, such as utf-8, utf-16 or cp1252") from None
        return value

    @field_validator("separator")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        mark = value and _MARKS_BY_NAME.get(value.lower(), value)
        if mark is not None and (len(mark) != 1 or mark in '"\r\n\0'):
            raise ValueError("Should be one character, or comma, semicolon, tab, space or pipe")
        return mark

    @field_validator("decimal")
    @classmethod
    def _point_or_comma(cls, value: str | None) -> str | None:
        mark = value and _MARKS_BY_NAME.get(value.lower(), value)
        if mark not in (None, ".", ","):
            raise ValueError("Should be point or comma")
        return mark


class StudySpec(TableSpec):
    """A field's name is its key in a job file, its protobuf field and, with dashes, its flag."""

    id: str | None = Field(default=None, description="Column that identifies an area. Default: the row number.")
    coords: Many[str] = Field(default=[], description="The two columns of centroids, as X,Y or longitude,latitude.")
    crs: str | None = Field(default=None, description="Reference system of the coordinates, such as EPSG:27700.")
    geometry: str | None = Field(default=None, description="File of boundaries, joined on the id.")
    geometry_id: str | None = Field(default=None, description="Column of the id in that file, if it has another name.")
    snap: float | None = Field(
        default=None,
        ge=0,
        description="Boundaries this close touch (map units; metres for degrees). Default: slivers only.",
    )
    graph: str | None = Field(default=None, description="Adjacency (GAL, INLA graph or edge list), joined on the id.")
    region: str | None = Field(
        default=None, description="Column of a coarser geography, such as states. Each region gets a level and results."
    )
    period: str | None = Field(
        default=None, description="Column of years, quarters, months or dates, if rows are areas by periods."
    )
    space_time: SpaceTime | None = Field(
        default=None, description="With --period: how areas' effects change over time."
    )
    categorical: Many[str] = Field(default=[], description="Columns of numbers that are codes for categories.")
    level: float = Field(default=0.95, gt=0, lt=1, description="Probability that an interval covers.")
    seed: int = Field(default=0, ge=0, lt=2**63, description="The same seed and inputs give the same results.")

    @model_validator(mode="after")
    def _panel_is_declared(self) -> Self:
        if self.space_time is not None and self.period is None:
            raise ValueError("--space-time is a model for areas by periods. Name the column of periods with --period.")
        if self.period is not None and self.id is None:
            raise ValueError("--period needs --id, the column that says which rows are about the same area.")
        return self
