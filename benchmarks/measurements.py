"""A year with 150 measured columns, read, fitted and cleared, against reading it alone.

It also fits four times as many columns, to show how the time grows.

Run it with `python benchmarks/measurements.py`.
"""

import tempfile
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from timing import report, side_by_side

from plmp_gym import Case, PLMPWarning, clear, load_case
from plmp_gym.case.model import held_out
from plmp_gym.readers.case_file.document import DATA_FOLDER
from plmp_gym.readers.measurements.fit import MeasuredColumn, fit_errors
from plmp_gym.readers.measurements.forecasts import Forecaster
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import ProfileSettings
from plmp_gym.readers.tables.profiles import read_profiles

LOADS = 120
PLANTS = 30


def meters() -> pd.DataFrame:
    """The shipped profiles, with noise of their own for each of Oberrhein's first elements."""
    shipped = pd.read_csv(DATA_FOLDER / "profiles.csv", index_col="time")
    sources = {f"load {i}": ("urban", "commercial")[i % 2] for i in range(LOADS)}
    sources |= {f"pv {i}": "solar" for i in range(PLANTS)}
    noise = np.random.default_rng(0).lognormal(0, 0.1, (len(shipped), len(sources)))
    values = (shipped[list(sources.values())].to_numpy() * noise).round(4)
    return pd.DataFrame(values, shipped.index, list(sources))


def groups(kind: str, columns: int, elements: int) -> list[dict[str, object]]:
    """One for each column. Together they take all elements."""
    return [
        {
            "elements": [*range(i, elements, columns)],
            "profile": f"{kind} {i}",
            "forecast": "history",
        }
        for i in range(columns)
    ]


def growth() -> None:
    days = 90
    rng = np.random.default_rng(0)
    values = rng.lognormal(0, 0.1, (4000, days, 24)) * rng.lognormal(0, 0.1, (days, 24))
    columns = [MeasuredColumn("", "load", each, np.ones((days, 24)), 1, 1) for each in values]
    forecaster = Forecaster(held_out(days), start=datetime(2024, 1, 1))
    seconds = side_by_side(
        {
            "few": lambda: fit_errors(columns[:1000], forecaster, drivers=10),
            "many": lambda: fit_errors(columns, forecaster, drivers=10),
        },
        rounds=3,
    )
    report(
        "fitting 4,000 measured columns / 1,000",
        seconds["many"] / seconds["few"],
        "about 4",
        "{many:.2f} s and {few:.2f} s".format(**seconds),
    )


def main() -> None:
    warnings.simplefilter("ignore", PLMPWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "meters.csv"
        table = meters()
        table.to_csv(path)

        def read_and_fit() -> Case:
            loads = groups("load", LOADS, 147)
            plants = groups("pv", PLANTS, 153)
            return load_case("oberrhein", profiles=path, germ=None, load=loads, pv=plants)

        seconds = side_by_side(
            {
                "read": lambda: read_profiles(
                    ProfileSettings(profiles=[Source.read(path)]), list(table)
                ),
                "fitted": read_and_fit,
                "cleared": lambda: clear(read_and_fit(), cache=False),
            },
            rounds=3,
        )
    report(
        "150 measured columns: read, fitted and cleared / read",
        seconds["cleared"] / seconds["read"],
        "at most 3",
        "read {read:.2f} s, fitted too {fitted:.2f} s, cleared too {cleared:.2f} s".format(
            **seconds
        ),
    )


if __name__ == "__main__":
    main()
    growth()
