"""The real panels that the space-time benchmarks share."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from distcar import SmallArea
from distcar.data.assembly.study import study_from_frame
from distcar.posterior.model import LatentModel


@dataclass(frozen=True)
class RealPanel:
    table: str
    graph: str
    id: str
    settings: dict

    def read(self, data: Path) -> pd.DataFrame:
        table = pd.read_csv(data / self.table, dtype={self.id: str})
        if "year" in table:
            return table
        table = pd.wide_to_long(table, ["median", "sales"], self.id, "year", sep="_").reset_index()
        return table[table["year"].between(2010, 2018)].assign(log_price=np.log(table["median"]))

    def model(self, data: Path, space_time: str, table: pd.DataFrame | None = None) -> LatentModel:
        table = self.read(data) if table is None else table
        study = study_from_frame(table, id=self.id, period="year", graph=(data / self.table).with_name(self.graph))
        return SmallArea(space_time=space_time, **self.settings).pose(study).model


COUNTS = {"outcome": "observed", "expected": "expected"}
PANELS = {
    "Glasgow admissions": RealPanel("glasgow/pollution_health.csv", "zones.gal", "IZ", COUNTS),
    "Glasgow sales": RealPanel("glasgow_sales/sales.csv", "zones.gal", "IZ", {"outcome": "sales", "trials": "stock"}),
    "Ohio": RealPanel("ohio_lung/ohio.csv", "counties.gal", "fips", COUNTS),
    "England": RealPanel("england_pneumonia/pneumonia.csv", "authorities.gal", "code", COUNTS),
    "US": RealPanel("us_cardiovascular/panel.csv", "counties.gal", "fips", {"outcome": "cmr", "family": "gaussian"}),
    "Scotland": RealPanel(
        "scotland_data_zones/prices_by_year.csv", "zones.gal", "dz", {"outcome": "log_price", "family": "gaussian"}
    ),
}
