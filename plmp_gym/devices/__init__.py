"""The devices that an agent can control, and the forms in which the `device` option names one."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Protocol, runtime_checkable

from plmp_gym.case.model import Case
from plmp_gym.devices.device import Device
from plmp_gym.devices.electric_vehicle import ElectricVehicle
from plmp_gym.devices.water_heater import WaterHeater
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.schedules import describe_arguments, from_arguments


@runtime_checkable
class Appliance(Protocol):
    """A frozen dataclass in a household's terms, which builds a `Device` for any case."""

    def to_device(self, case: Case) -> Device: ...


DeviceLike = Device | Appliance | str | Mapping[str, Any]
"""A device, an appliance's name, or a table of arguments, with the appliance as its "name"."""
APPLIANCES: dict[str, type[Any]] = {"ev": ElectricVehicle, "water-heater": WaterHeater}


def as_device(given: DeviceLike) -> Device | Appliance:
    """What the `device` option stands for."""
    if isinstance(given, Device | Appliance) and not isinstance(given, type):
        return given
    if isinstance(given, str):
        given = {"name": given}
    if not isinstance(given, Mapping):
        raise PLMPError(
            f"device must be a plmp_gym.Device, a name or a table of arguments, not {given!r:.80}. "
            "Only the parallel environment takes a list."
        )
    arguments = dict(given)
    name = arguments.pop("name", None)
    if name is None:
        return from_arguments(_kind_with(arguments), arguments)
    if not isinstance(name, str) or name not in APPLIANCES:
        raise PLMPError(f"There is no device {name!r}. {suggest(name, APPLIANCES)}")
    return from_arguments(APPLIANCES[name], arguments)


def describe_device(device: Device | Appliance) -> str | dict[str, Any]:
    """The device as JSON data: its name, or a table of its arguments."""
    arguments = describe_arguments(device)
    for name, kind in APPLIANCES.items():
        if type(device) is kind:
            return {"name": name} | arguments if arguments else name
    return arguments


def _kind_with(arguments: Mapping[str, Any]) -> type[Any]:
    """`Device`, unless the arguments fit exactly one appliance and not a `Device`."""
    kinds: list[type[Any]] = [Device, *APPLIANCES.values()]
    fitting = [kind for kind in kinds if arguments.keys() <= {field.name for field in fields(kind)}]
    return fitting[0] if len(fitting) == 1 else Device
