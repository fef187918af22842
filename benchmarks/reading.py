"""The time and memory of reading long tables, beside pandas' own reading of the same text.

Run it with `python benchmarks/reading.py`.
"""

import io
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import ProfileSettings
from plmp_gym.readers.tables.profiles import read_profiles

NAMES = ["day_ahead", "real_time"]
ZONE = "Europe/Zurich"
LOCAL_FORMAT = "%d.%m.%Y %H:%M"
STEP_MINUTES = 5
REPEATS = 3


def table(years: int, *, is_local: bool) -> bytes:
    """A CSV file in ISO form, or in wall-clock time as a German spreadsheet saves it."""
    steps = years * 365 * 1440 // STEP_MINUTES
    index = pd.date_range("2017-01-01", periods=steps, freq=f"{STEP_MINUTES}min", name="time")
    prices = np.random.default_rng(0).normal(40, 20, (steps, len(NAMES))).round(2)
    frame = pd.DataFrame(prices, index, NAMES)
    if not is_local:
        return frame.to_csv().encode()
    frame = frame.tz_localize("Etc/GMT-1").tz_convert(ZONE).tz_localize(None)
    return frame.to_csv(sep=";", decimal=",", date_format=LOCAL_FORMAT).encode()


def read(data: bytes, *, is_local: bool) -> None:
    source = Source(Path("prices.csv"), data)
    zone = ZONE if is_local else None
    read_profiles(
        ProfileSettings(profiles=[source], step_minutes=STEP_MINUTES, timezone=zone), NAMES
    )


def read_with_pandas(data: bytes, *, is_local: bool) -> None:
    """It is told the format, and checks nothing."""
    options = {"sep": ";", "decimal": ",", "date_format": LOCAL_FORMAT} if is_local else {}
    pd.read_csv(io.BytesIO(data), parse_dates=["time"], **options)


def seconds(work: Callable[[], None]) -> float:
    """The least processor time of a few runs."""
    durations = []
    for _ in range(REPEATS):
        start = time.process_time()
        work()
        durations.append(time.process_time() - start)
    return min(durations)


def peak_mb(work: Callable[[], None]) -> float:
    tracemalloc.start()
    work()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6


def main() -> None:
    print(f"{'file':<7}{'3 years':>9}{'over 1 year':>13}{'over pandas':>13}{'memory':>10}")
    for name in ("ISO", "local"):
        is_local = name == "local"
        data = table(3, is_local=is_local)
        three_years = seconds(partial(read, data, is_local=is_local))
        one_year = seconds(partial(read, table(1, is_local=is_local), is_local=is_local))
        by_pandas = seconds(partial(read_with_pandas, data, is_local=is_local))
        memory_mb = peak_mb(partial(read, data, is_local=is_local))
        print(
            f"{name:<7}{three_years:>7.2f} s{three_years / one_year:>13.1f}"
            f"{three_years / by_pandas:>13.1f}{memory_mb:>7.0f} MB"
        )


if __name__ == "__main__":
    main()
