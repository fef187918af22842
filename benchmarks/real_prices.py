"""Three years of five-minute prices, loaded and cleared, against reading their table alone.

Run it with `python benchmarks/real_prices.py`.
"""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from timing import report, side_by_side

from plmp_gym import clear
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.entry import ProfileSettings
from plmp_gym.readers.tables.profiles import read_profiles

CASE = """\
profiles = "prices.csv"
step_minutes = 5
test_from = 2019-01-01

[slack]
cost = { linear = "day_ahead" }
real_time = "real_time"
"""


def prices() -> pd.DataFrame:
    """An hourly day-ahead price, and a real-time price that is persistent and has spikes."""
    times = pd.date_range("2017-01-01", "2020-01-01", freq="5min", inclusive="left", name="time")
    rng = np.random.default_rng(0)
    hourly_noise = rng.normal(0, 5, len(times) // 12).repeat(12)
    day_ahead = 35 - 10 * np.cos(2 * np.pi * times.hour.to_numpy() / 24) + hourly_noise
    difference = lfilter([1], [1, -0.8], 4 * rng.standard_t(2.5, len(times)))
    table = pd.DataFrame({"day_ahead": day_ahead, "real_time": day_ahead + difference}, times)
    return table.round(2)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prices().to_csv(folder / "prices.csv")
        (folder / "case.toml").write_text(CASE, encoding="utf-8")

        def read() -> None:
            table = Source.read(folder / "prices.csv")
            read_profiles(
                ProfileSettings(profiles=[table], step_minutes=5), ["day_ahead", "real_time"]
            )

        def load_and_clear() -> None:
            clear(folder, cache=False)

        seconds = side_by_side({"read": read, "cleared": load_and_clear}, rounds=3)
        tracemalloc.start()
        load_and_clear()
        _, peak_bytes = tracemalloc.get_traced_memory()
    report(
        "three years of five-minute prices: loaded and cleared / read",
        seconds["cleared"] / seconds["read"],
        "at most 3",
        "read {read:.2f} s, loaded and cleared {cleared:.2f} s".format(**seconds),
    )
    report("its memory in GB", peak_bytes / 1e9, "under 1", "the peak of what it allocates")


if __name__ == "__main__":
    main()
