"""The time to read ten years of 15-minute profiles, against one year.

Run it with `python benchmarks/reading.py`.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.profiles import read_profiles

NAMES = ["homes", "shops", "solar"]
ZONE = "Europe/Zurich"
REPEATS = 3


def table(years: int, *, local: bool) -> Source:
    """A CSV file in ISO form, or in wall-clock time as a German spreadsheet saves it."""
    index = pd.date_range("2010-01-01", periods=years * 365 * 96, freq="15min", name="time")
    values = np.random.default_rng(0).random((len(index), len(NAMES))).round(4)
    frame = pd.DataFrame(values, index, NAMES)
    if local:
        frame = frame.tz_localize("Etc/GMT-1").tz_convert(ZONE).tz_localize(None)
        text = frame.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    else:
        text = frame.to_csv()
    return Source(Path("profiles.csv"), text.encode())


def seconds(source: Source, timezone: str | None) -> float:
    """The least processor time of a few readings."""
    durations = []
    for _ in range(REPEATS):
        start = time.process_time()
        read_profiles([source], NAMES, timezone=timezone)
        durations.append(time.process_time() - start)
    return min(durations)


def main() -> None:
    print(f"{'file':<8}{'1 year':>10}{'10 years':>10}{'ratio':>8}  target")
    for name, zone in (("ISO", None), ("local", ZONE)):
        one, ten = (seconds(table(years, local=bool(zone)), zone) for years in (1, 10))
        print(f"{name:<8}{one:>8.2f} s{ten:>8.2f} s{ten / one:>8.1f}  about 10")


if __name__ == "__main__":
    main()
