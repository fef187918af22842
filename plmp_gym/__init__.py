"""Gymnasium environments for storage in a local market with probabilistic prices.

Importing the package registers `PLMP-ESS-v0`, `PLMP-ESS-Discrete-v0` and the benchmark's
tasks. The names in `__all__`, here and in `plmp_gym.plots`, are public; every other module is
private.
"""

from plmp_gym.case.model import Case
from plmp_gym.devices.battery import Battery
from plmp_gym.devices.device import Device
from plmp_gym.devices.electric_vehicle import ElectricVehicle
from plmp_gym.devices.site import Site
from plmp_gym.devices.water_heater import WaterHeater
from plmp_gym.envs import registration as _registration
from plmp_gym.envs.registration import parallel_env
from plmp_gym.errors import InfeasibleError, PLMPError, PLMPWarning
from plmp_gym.market.clearing import clear
from plmp_gym.market.market import Market
from plmp_gym.readers.case_file.load import load_case
from plmp_gym.tariffs import Tariff

__all__ = [
    "Battery",
    "Case",
    "Device",
    "ElectricVehicle",
    "InfeasibleError",
    "Market",
    "PLMPError",
    "PLMPWarning",
    "Site",
    "Tariff",
    "WaterHeater",
    "clear",
    "load_case",
    "parallel_env",
]

_registration.register()
