"""Running the `distcar` command as a user would, for its time and peak memory."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from distcar.compute.threads import available_cores

COUNTY_OUTCOMES = dict.fromkeys(("injury", "motor_vehicle", "suicide", "firearm", "overdose", "homicide"), 10)
COUNTY_OUTCOMES["premature"] = 20
COUNTY_CONFOUNDERS = (
    "median_income smoking obesity inactivity excess_drinking uninsured unemployment child_poverty high_school "
    "some_college home_ownership under_18 age_65_plus female black hispanic asian white rural"
)


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    peak_gib: float

    @property
    def serial_seconds(self) -> float:
        """The time in which only one core had work, if at all other times every core had."""
        cores = available_cores()
        return (cores * self.seconds - self.cpu_seconds) / max(cores - 1, 1)


def distcar(*arguments: object) -> Run:
    command = [str(Path(sys.executable).with_name("distcar")), *map(str, arguments)]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        log = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(log)
    return Run(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20)


def county_job(data: Path, outcomes: int = len(COUNTY_OUTCOMES)) -> dict[str, object]:
    """US county deaths against PM2.5, censored where suppressed."""
    chosen = dict(list(COUNTY_OUTCOMES.items())[:outcomes])
    return {
        "kind": "erf",
        "table": str(data / "us_counties" / "counties.csv"),
        "graph": str(data / "us_counties" / "counties.gal"),
        "id": "fips",
        "coords": ["longitude", "latitude"],
        "outcome": [f"{name}_deaths" for name in chosen],
        "censored_below": list(chosen.values()),
        "population": "population_2020",
        "exposure": "pm25",
        "confounders": COUNTY_CONFOUNDERS.split(),
    }
