"""A device that plmp-gym does not ship: a cold store, which is opened during working hours."""

import numpy as np

from baselines import compare
from plmp_gym import Device, Tariff

is_open = (np.arange(24) >= 7) & (np.arange(24) < 18)
cold_store = Device(
    capacity_mwh=0.6,  # of cold, between the warmest and the coldest allowed temperature
    power_mw=0.05,
    power_min=0,  # the compressor cannot feed back
    charge_efficiency=np.where(is_open, 2.5, 3.2),  # it works better at night
    standing_loss=0.01,
    demand_mw=np.where(is_open, 0.08, 0.02),
)
print(compare(episodes=500, device=cold_store, tariff=Tariff(import_fee=40)))
