"""Size a home's battery and its fuse: replay measured days with each pair, and add up costs."""

import pandas as pd

from baselines import compare
from plmp_gym import Battery, Site, Tariff

BATTERY_COST = 45  # a year, for each kWh
FUSE_COST = 30  # a year, for each kW

rows = {}
for capacity_kwh in 3, 6, 12:
    for fuse_kw in 1, 2, 3:
        # It starts empty, so that no episode ends by refilling it through the fuse.
        battery = Battery(capacity_kwh, power_kw=capacity_kwh / 2, initial_soc=0)
        home = Site(
            {"battery": battery},
            load_share=0.0104,  # 8 MWh a year
            pv_share=0.043,  # 6 MWh a year
            import_limit_kw=fuse_kw,
        )
        result = compare(
            case="measured",
            site=home,
            tariff=Tariff(price=300, export_price=80),
            errors="measured",
            baselines=["mpc"],
        )
        mpc, hindsight = (result.table().loc[name] for name in ("mpc", "hindsight"))
        rows[capacity_kwh, fuse_kw] = {
            "bill": mpc.bill_per_year,
            "total": mpc.bill_per_year + BATTERY_COST * capacity_kwh + FUSE_COST * fuse_kw,
            "excess kWh": 365 * mpc.excess_kwh,
            "with foresight": 365 * hindsight.excess_kwh,
        }

table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["battery kWh", "fuse kW"])
print("A year under mpc:", table.round(1), sep="\n")
# Excess is energy beyond the fuse, which a real one would not let through.
capacity_kwh, fuse_kw = table.total[table["excess kWh"] < 0.01].idxmin()
print(f"The cheapest whose fuse holds: {capacity_kwh} kWh behind {fuse_kw} kW")
