"""`Site`: several devices behind one meter, and the limits of its connection."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, replace
from itertools import count
from typing import Any

from plmp_gym.checks import NotNegative
from plmp_gym.devices import AnyDevice, DeviceLike, as_device, describe_device
from plmp_gym.errors import PLMPError, errors_about
from plmp_gym.schedules import check_arguments, from_arguments

MOST_DEVICES = 1000


@dataclass(frozen=True, eq=False)
class Site:
    """Devices, load and PV behind one meter.

    An action has an entry for each device, in order. Where the meter would pass the import limit,
    charging gives way, and then stores discharge. Where it would pass the export limit, discharging
    gives way, and then PV is curtailed. Deadlines always hold. What still passes a limit is
    *excess*: it flows, is billed, and also costs `excess_price`.

    Args:
        devices: By name: each a device, an appliance's name, or a table of arguments. Appliances
            of one kind get different seeds, unless they have their own.
        load_share: The share of the bus's load that is the site's own. By default 0, and 1 on a
            case without a grid.
        pv_share: Likewise, of its PV.
        import_limit_kw: The most that the meter may import.
        export_limit_kw: The most that it may export. With it, PV is also curtailed where exporting
            costs money, and a device may end an episode above its `final_soc`.
        excess_price: In currency for each MWh of excess. By default ten times the highest mean
            import price of the training days.

    Returns:
        A site for the `site` option of an environment, `compare` or `train`.

    Examples:
        >>> import gymnasium as gym
        >>> import plmp_gym
        >>> home = plmp_gym.Site({"battery": "battery", "tank": "water-heater"}, import_limit_kw=7)
        >>> env = gym.make("PLMP-ESS-v0", case="overnight", site=home)
        >>> observation, info = env.reset(seed=0)
        >>> round(env.step([1.0, 1.0])[4]["meter_mw"], 6)
        0.007
    """

    devices: Mapping[str, DeviceLike]
    _: KW_ONLY
    load_share: NotNegative | None = None
    pv_share: NotNegative | None = None
    import_limit_kw: NotNegative | None = None
    export_limit_kw: NotNegative | None = None
    excess_price: NotNegative | None = None

    def __post_init__(self) -> None:
        check_arguments(self)
        is_table = isinstance(self.devices, Mapping)
        if not (is_table and self.devices and all(isinstance(key, str) for key in self.devices)):
            raise PLMPError(
                "A site's devices are a table of one or more by name, such as "
                f'{{"battery": "battery", "car": "ev"}}, not {self.devices!r:.80}.'
            )
        if len(self.devices) > MOST_DEVICES:
            raise PLMPError(
                f"A site has at most {MOST_DEVICES:,} devices, not {len(self.devices):,}. Split it "
                "into several, or let one larger device stand for many."
            )
        made = {}
        for name, device in self.devices.items():
            with naming(name):
                made[name] = as_device(device)
        vars(self)["devices"] = _with_own_seeds(made)

    @property
    def has_limits(self) -> bool:
        """Whether the import or the export is limited."""
        return self.import_limit_kw is not None or self.export_limit_kw is not None


SiteLike = Site | Mapping[str, Any]
"""A site, or a table of its arguments."""


def as_site(given: SiteLike) -> Site:
    """What the `site` option stands for."""
    if isinstance(given, Site):
        return given
    if isinstance(given, Mapping):
        return from_arguments(Site, given)
    raise PLMPError(f"site must be a plmp_gym.Site or a table of its arguments, not {given!r:.80}.")


def devices_of(site: Site) -> dict[str, AnyDevice]:
    return {name: as_device(device) for name, device in site.devices.items()}


def describe_site(site: Site) -> dict[str, Any]:
    """The site as JSON data, from which `as_site` makes it again."""
    devices = {}
    for name, device in devices_of(site).items():
        described = describe_device(device)
        if hasattr(device, "seed"):
            table = {"name": described} if isinstance(described, str) else described
            described = table | {"seed": device.seed}
        devices[name] = described
    return {name: x for name, x in vars(site).items() if x is not None} | {"devices": devices}


def naming(device: str) -> AbstractContextManager[None]:
    """Let an error say which of a site's devices it is about."""
    return errors_about(device and f"Device {device!r}")


def _with_own_seeds(devices: dict[str, Any]) -> dict[str, AnyDevice]:
    """Each appliance without a seed takes the lowest that no other of its kind has."""
    taken = {(type(device), getattr(device, "seed", None)) for device in devices.values()}
    seeded = dict(devices)
    for name, device in devices.items():
        if getattr(device, "seed", 0) is None:
            seed = next(seed for seed in count() if (type(device), seed) not in taken)
            taken.add((type(device), seed))
            seeded[name] = replace(device, seed=seed)
    return seeded
