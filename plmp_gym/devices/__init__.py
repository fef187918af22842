"""The devices that an agent can control, and the forms in which the `device` option names one."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from plmp_gym.devices.battery import Battery
from plmp_gym.devices.device import Device
from plmp_gym.devices.electric_vehicle import ElectricVehicle
from plmp_gym.devices.water_heater import WaterHeater
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.schedules import describe_arguments, from_arguments

AnyDevice = Device | Battery | ElectricVehicle | WaterHeater
"""Each has `_on(span)`. That gives a `Device` whose "days" are the span's episodes, and a note on
what had to be changed to fit them."""
DeviceLike = AnyDevice | str | Mapping[str, Any]
"""A device, an appliance's name, or a table of arguments, with the appliance as its "name"."""
APPLIANCES: dict[str, type[Any]] = {
    "battery": Battery,
    "ev": ElectricVehicle,
    "water-heater": WaterHeater,
}


def as_device(given: DeviceLike) -> AnyDevice:
    """What the `device` option stands for."""
    if isinstance(given, AnyDevice):
        return given
    if isinstance(given, str):
        given = {"name": given}
    if not isinstance(given, Mapping):
        raise PLMPError(
            f"device must be a plmp_gym.Device, a name or a table of arguments, not {given!r:.80}. "
            "Several devices behind one meter are a `site`."
        )
    arguments = dict(given)
    name = arguments.pop("name", None)
    if name is None:
        return from_arguments(_kind_with(arguments), arguments)
    if not isinstance(name, str) or name not in APPLIANCES:
        raise PLMPError(f"There is no device {name!r}. {suggest(name, APPLIANCES)}")
    return from_arguments(APPLIANCES[name], arguments)


def describe_device(device: AnyDevice) -> str | dict[str, Any]:
    """The device as JSON data: its name, or a table of its arguments."""
    arguments = describe_arguments(device)
    for name, kind in APPLIANCES.items():
        if type(device) is kind:
            return {"name": name} | arguments if arguments else name
    return arguments


def _kind_with(arguments: Mapping[str, Any]) -> type[Any]:
    """The kind of device that a table without a name describes."""
    kinds: list[type[Any]] = [Device, *APPLIANCES.values()]
    fitting = [kind for kind in kinds if arguments.keys() <= {field.name for field in fields(kind)}]
    if len(fitting) > 1 and Device not in fitting:
        names = [name for name, kind in APPLIANCES.items() if kind in fitting]
        raise PLMPError(f"These arguments fit {' and '.join(names)}. Add the device's `name`.")
    return fitting[0] if len(fitting) == 1 else Device
