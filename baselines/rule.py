"""`rule`: what one would try first, from the observation alone."""

import math
from functools import cached_property

import numpy as np

from baselines.policy import Policy
from baselines.reading import Reading, steps_left
from plmp_gym.arrays import Array, BoolArray, FloatArray, grouped
from plmp_gym.envs.actions import from_shares
from plmp_gym.store import Store, power_for


class RuleBased(Policy):
    """The row `rule`: a rule of thumb for the way in which the prosumer is paid.

    - Under the paper's settlement it discharges if π_Δ ≥ 0, and else charges. The last steps, as
      many as an empty battery needs to get half full, only return there, and as late as they can.
    - With a bill and own load or PV, it keeps the meter at zero. On a `Site` the batteries do
      that, and the other devices follow the next rule.
    - With any other bill it charges when the price is below the mean day-ahead price of the steps
      in which it still can, and else discharges.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import RuleBased
        >>> env = gym.make("PLMP-ESS-v0")
        >>> observation, _ = env.reset(seed=0)
        >>> action, _ = RuleBased(env).predict(observation)
        >>> bool(action[0] == (-1 if observation[2] >= 0 else 1))
        True
    """

    def _actions(self, observations: FloatArray) -> Array:
        shares = np.zeros((len(observations), self._spec.devices))
        for left, members in grouped(steps_left(observations, self._spec.layout)):
            if left:
                own = observations if len(members) == len(observations) else observations[members]
                shares[members] = self._shares(Reading(own, self._prosumer))
        return from_shares(shares, self._spec.discrete)

    def _shares(self, seen: Reading) -> FloatArray:
        """[batch, device]"""
        options = self._prosumer.options
        if options.tariff is None:
            return self._follow_the_sign(seen)
        shares = self._charge_when_cheap(seen)
        if not options.has_own_load:
            return shares
        balancing = self._balancing_devices
        rated_mw = self._prosumer.power_mw
        net_mw = seen.own_load
        if not balancing.all():
            lowest = seen.of_each_device("lowest_power")
            highest = seen.of_each_device("highest_power")
            net_mw = net_mw + shares.clip(lowest, highest) @ (rated_mw * ~balancing)
        for device in np.flatnonzero(balancing):
            shares[:, device] = -net_mw / rated_mw[device]
            if seen.layout.devices:  # What one battery cannot do is left to the next.
                own_range = (
                    seen.of_each_device(f"{end}_power")[:, device] for end in ("lowest", "highest")
                )
                net_mw = net_mw + shares[:, device].clip(*own_range) * rated_mw[device]
        return shares.round() if self._spec.discrete else shares

    @cached_property
    def _balancing_devices(self) -> BoolArray:
        """[device] A site's batteries, which can always discharge and serve no demand."""
        store = self._prosumer.devices.usual.store
        is_battery = np.all(np.less(store.power_min, 0) & np.equal(store.drain, 0), axis=(0, 1))
        return np.full(self._spec.devices, is_battery | (self._prosumer.options.site is None))

    def _follow_the_sign(self, seen: Reading) -> FloatArray:
        battery = self._prosumer.devices.usual
        store = Store._make(np.ravel(each)[0] for each in battery.store)
        final = battery.final.item()
        most_in = store.gain * store.power_max
        most_out = store.loss * store.power_max
        if seen.left > min(math.ceil(final / most_in - 1e-9), seen.layout.ahead // 2):
            return np.where(seen.price >= 0, -1.0, 1.0)[:, None]
        later = seen.left - 1
        allowed = np.clip(seen.energy, final - later * most_in, final + later * most_out)
        return np.asarray(power_for(store, allowed - seen.energy) / store.power_max)

    def _charge_when_cheap(self, seen: Reading) -> FloatArray:
        # With a bill, the day-ahead prices and the delta price are shown in the same unit.
        day_ahead = seen["day_ahead"]
        above_now = day_ahead - day_ahead[:, :1] - seen["price"]
        if seen.layout.devices:
            plugged_steps = np.rint(seen.of_each_device("plugged_for") * seen.layout.ahead)
            last = plugged_steps.astype(int).clip(1, seen.left) - 1
            total = np.take_along_axis(above_now.cumsum(axis=1), last, axis=1)
        else:
            can_charge = seen["power_max"] > 0 if "power_max" in seen.layout else True
            if "time_left" in seen.layout and "power_max" in seen.layout:
                can_charge = np.logical_and.accumulate(can_charge, axis=1)  # Not the next session.
            total = (above_now * can_charge).sum(axis=1, keepdims=True)
        return np.where(total > 0, 1.0, -1.0)
