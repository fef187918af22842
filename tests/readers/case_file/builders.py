"""Small cases with no grid."""

import numpy as np
import pandas as pd

MEASURED_PRICE = 'cost = { linear = "day_ahead" }\nreal_time = "real_time"'


def hourly(**columns):
    """A table from arrays [day, step], from Monday, 6 January 2025."""
    days, steps = next(iter(columns.values())).shape
    times = pd.date_range("2025-01-06", periods=days * steps, freq=pd.Timedelta(days=1) / steps)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, times)


def prices(days, steps=24):
    """Differences that are three times as wide after noon, with negative prices and one spike."""
    rng = np.random.default_rng(0)
    day_ahead = rng.normal(40, 25, (days, steps))
    width = np.where(np.arange(steps) < steps / 2, 10, 30)
    real_time = day_ahead + width * (0.3 + rng.laplace(size=(days, steps)))
    real_time[-1, 5] = 5000
    return hourly(day_ahead=day_ahead.round(2), real_time=real_time.round(2))


def write_case(folder, table, slack=MEASURED_PRICE):
    table.to_csv(folder / "table.csv", index_label="time")
    (folder / "case.toml").write_text(f'profiles = "table.csv"\n[slack]\n{slack}\n', "utf-8")
    return folder / "case.toml"
