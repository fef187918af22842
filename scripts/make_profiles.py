"""Make `plmp_gym/data/profiles.csv`, the hourly extract of SimBench's year 2016.

SimBench is large and only its data is needed, so unpack it beside the environment:

    pip install --no-deps --target build/simbench simbench==1.6.3
    python scripts/make_profiles.py build/simbench
"""

import argparse
from pathlib import Path

import pandas as pd

from plmp_gym.files import write_text
from plmp_gym.readers.case_file.document import DATA_FOLDER

SCENARIO = "simbench/networks/1-complete_data-mixed-all-0-sw"
COLUMNS = {
    "LoadProfile.csv": {"mv_comm_pload": "commercial", "mv_urban_pload": "urban"},
    "RESProfile.csv": {"PV3": "solar"},
}


def read_hourly(path: Path, names: dict[str, str]) -> pd.DataFrame:
    """Hourly means in Central European standard time."""
    table = pd.read_csv(path, sep=";", usecols=["time", *names], index_col="time")
    # SimBench stamps wall-clock time: an hour is missing in March, and one repeats in October.
    wall_clock = pd.to_datetime(table.index, format="%d.%m.%Y %H:%M")
    times = wall_clock.tz_localize("Europe/Berlin", ambiguous="infer").tz_convert("+01:00")
    return table.set_axis(times).rename(columns=names).resample("h").mean()


def main() -> None:
    parser = argparse.ArgumentParser(description="Make the built-in cases' profiles.")
    parser.add_argument("simbench", type=Path, help="the folder that SimBench was installed into")
    folder = parser.parse_args().simbench / SCENARIO
    year = pd.concat([read_hourly(folder / file, names) for file, names in COLUMNS.items()], axis=1)
    assert len(year) == 366 * 24 and year.notna().all(axis=None)
    text = year.round(4).to_csv(date_format="%Y-%m-%dT%H:%M+01:00", lineterminator="\n")
    write_text(DATA_FOLDER / "profiles.csv", text)


if __name__ == "__main__":
    main()
