"""What a step offers a storage. Every solver takes this, and knows nothing of the options."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.curve import Curve
from plmp_gym.arrays import Array
from plmp_gym.envs.storage import Storage


class Room(NamedTuple):
    """The bounds of `Storage.move`."""

    least: Any
    most: Any
    """Shares of rated power, the first 0 or below."""
    lowest: Any
    highest: Any
    """The state of charge after the step."""


@dataclass(frozen=True)
class Offer:
    """Prices are per MWh. All arrays have the same axes, of which some may have length 1."""

    price: Array
    """The delta price with this storage at rest."""
    day_ahead: Any = 0.0
    """It counts only with losses."""
    impact: Any = None
    """How far charging at rated power lifts the price."""
    room: Room | None = None
    """Under an envelope."""
    curve: Curve | None = None
    """Under redispatch, the price at each of the storage's own powers."""

    @classmethod
    def along(cls, curve: Curve) -> "Offer":
        return cls(curve.price[..., len(curve.shares) // 2], curve=curve)

    def __getitem__(self, index: Any) -> "Offer":
        return self.map(lambda values: values[index])

    def map(self, change: Callable[[Array], Array]) -> "Offer":
        """With each array's leading axes changed."""

        def each(value: Any) -> Any:
            return change(value) if isinstance(value, np.ndarray) else value

        room = self.room and Room(*map(each, self.room))
        curve = self.curve and self.curve.map(change)
        return Offer(each(self.price), each(self.day_ahead), each(self.impact), room, curve)

    @property
    def is_flat(self) -> bool:
        """Whether the storage takes the price as given."""
        return self.impact is None and self.curve is None

    @property
    def reach(self) -> tuple[Any, Any]:
        """The least and the most share of rated power that may be used."""
        return (-1.0, 1.0) if self.room is None else self.room[:2]

    def price_at(self, share: Array) -> Array:
        if self.curve is not None:
            return self.curve.at(share)
        return self.price if self.impact is None else self.price + self.impact * share

    def rates(self, storage: Storage) -> tuple[Array, Array]:
        """What a unit of the state of charge costs to add, and earns when taken."""
        return (
            storage.margin(1.0, self.price, self.day_ahead) / -storage.rise,
            storage.margin(-1.0, self.price, self.day_ahead) / storage.fall,
        )

    def margin(self, storage: Storage, share: Array) -> Array:
        """An applied share's profit for each MWh of `Storage.step_mwh`."""
        return storage.margin(share, self.price_at(share), self.day_ahead)

    def room_until_midnight(self, storage: Storage) -> Room:
        """For offers [step, ...] of the day's last steps, with or without an envelope."""
        if self.room is not None:
            return self.room
        corridor = np.array(storage.corridor[-len(self.price) :])
        between = range(2, 2 + self.price.ndim + 1 - corridor.ndim)
        return Room(-1.0, 1.0, *np.expand_dims(corridor, tuple(between)).swapaxes(0, 1))
