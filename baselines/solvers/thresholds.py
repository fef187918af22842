"""The best plan for known prices of one storage, for a batch of days at once.

Let λ be the worth of a unit of stored energy. At a given λ each step's best move is known: charge
where energy costs less, and discharge where it earns more. So the state at which the rest of the
day gives energy the worth λ follows backward from the day's end:

    level_t(λ) = level_{t+1}(λ) − move_t(λ),  cut to the corridor

A price taker charges up to the level of its cost and discharges down to the level of its earning.
Under price impact, bisection finds the λ at which the move leads to the level. No lattice is
involved, so both are exact within any envelope.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL, Storage, clip

_BISECTIONS = 50
_ROUNDING = 1e-12
_ROWS_AT_ONCE = 2048


class _Trades(NamedTuple):
    """Each [step, row], in units of the state of charge."""

    buy: Array
    sell: Array
    up: Array
    down: Array
    lowest: Array
    highest: Array
    give: Array
    """The move for each unit by which λ is above `buy` or below `sell`; 0 for a price taker."""

    def at(self, index: Any) -> "_Trades":
        return _Trades(*(each[index] for each in self))


def plan(storage: Storage, offer: Offer) -> tuple[Array, Array]:
    """Offers [step, ...] -> shares of rated power [step, ...], and whether they are the best [...].

    They are not where the day would gain by charging and discharging at once, which burns energy.
    """
    trades, burning = _trades(storage, offer)
    solve = _take_prices if offer.impact is None else _move_prices
    blocks = range(0, burning.shape[1], _ROWS_AT_ONCE)
    move = np.hstack([solve(trades.at(np.s_[:, i : i + _ROWS_AT_ONCE])) for i in blocks])
    partial = (move < trades.up - 1e-9) & (move > 1e-9 - trades.down)
    exact = ~(burning & partial).any(axis=0)
    shape = offer.price.shape
    return storage.action_for(move.reshape(shape)), np.reshape(exact, shape[1:])


def first_share(storage: Storage, state_of_charge: Array, offer: Offer) -> Array:
    """[row] The plan's first share, for offers [step, row] of the day's last steps."""
    trades, _ = _trades(storage, offer)
    if offer.impact is None:
        levels = _level(trades, trades.buy[0], True), _level(trades, trades.sell[0], False)
    else:
        levels = _meet(trades, state_of_charge, _bisect(trades, state_of_charge))
    return storage.action_for(_toward(trades.at(0), state_of_charge, *levels) - state_of_charge)


def _trades(storage: Storage, offer: Offer) -> tuple[_Trades, Array]:
    """Where burning pays, both ways get the mean rate, which is right for a move at either end."""
    least, most, lowest, highest = offer.room_until_midnight(storage)
    (buy, sell), up, down = offer.rates(storage), most * storage.rise, -least * storage.fall
    burning = (sell > buy) & (up > 0) & (down > 0) & (storage.efficiency < 1)
    if (sell > buy).any():
        mean = (buy * up + sell * down) / np.maximum(up + down, 1e-300)
        buy, sell = (np.where(sell > buy, mean, rate) for rate in (buy, sell))
    give = 0.0 if offer.impact is None else storage.rise**2 / (2 * offer.impact.clip(1e-100))
    *arrays, burning = (
        np.broadcast_to(each, buy.shape).reshape(len(buy), -1)
        for each in (buy, sell, up, down, lowest, highest, give, burning)
    )
    return _Trades(*arrays), burning


def _take_prices(trades: _Trades) -> Array:
    """The moves [step, row]. One pass back carries the levels of all earlier steps' rates."""
    charge_to, discharge_to = np.full((2, *trades.buy.shape), HALF_FULL)
    for step in range(len(trades.buy) - 1, 0, -1):
        now, corridor = trades.at(step), (trades.lowest[step - 1], trades.highest[step - 1])
        for level, rate, eager in (charge_to, trades.buy, True), (discharge_to, trades.sell, False):
            level[:step] = clip(level[:step] - _full_move(now, rate[:step], eager), *corridor)
    states = [np.full(trades.buy.shape[1], HALF_FULL)]
    for step, levels in enumerate(zip(charge_to, discharge_to, strict=True)):
        states.append(_toward(trades.at(step), states[-1], *levels))
    return np.diff(states, axis=0)


def _move_prices(trades: _Trades) -> Array:
    """The moves [step, row]. λ changes only where the corridor binds, so it is kept till then."""
    states = [np.full(trades.buy.shape[1], HALF_FULL)]
    bracket = _bisect(trades, states[0])
    for step in range(len(trades.buy)):
        rest, state = trades.at(np.s_[step:]), states[-1]
        low, high = _meet(rest, state, bracket)
        if (stale := low > high + _ROUNDING).any():
            part = rest.at(np.s_[:, stale])
            bracket[:, stale] = _bisect(part, state[stale])
            low[stale], high[stale] = _meet(part, state[stale], bracket[:, stale])
        states.append(_toward(rest.at(0), state, low, high))
    return np.diff(states, axis=0)


def _bisect(trades: _Trades, state: Array) -> Array:
    """[2, row] Values of λ just below and just above the first step's."""
    low = (trades.sell - trades.down / trades.give).min(axis=0)
    high = (trades.buy + trades.up / trades.give).max(axis=0)
    width = (high - low) * 1.02 + 1e-9 * np.abs(low) + 1e-50
    low = (low + high - width) / 2
    for _ in range(_BISECTIONS):
        width = width / 2
        reached, level = _reach_and_level(trades, state, low + width)
        low = low + width * (reached < level)
    return np.stack([low, low + width])


def _meet(trades: _Trades, state: Array, bracket: Array) -> tuple[Array, Array]:
    """The next states that are both a move and a level of some λ in the bracket."""
    below, above = (_reach_and_level(trades, state, worth) for worth in bracket)
    return np.maximum(below[0], above[1]), np.minimum(above[0], below[1])


def _reach_and_level(trades: _Trades, state: Array, worth: Array) -> tuple[Array, Array]:
    beyond = worth - clip(worth, trades.sell, trades.buy)
    moves = clip(beyond * trades.give, -trades.down, trades.up)
    return state + moves[0], _back(trades, moves)


def _level(trades: _Trades, worth: Array, eager: bool) -> Array:
    return _back(trades, _full_move(trades, worth, eager))


def _back(trades: _Trades, moves: Array) -> Array:
    """The level after the first step."""
    level = np.full(moves.shape[1], HALF_FULL)
    for step in range(len(moves) - 1, 0, -1):
        level = clip(level - moves[step], trades.lowest[step - 1], trades.highest[step - 1])
    return level


def _full_move(trades: _Trades, worth: Array, eager: bool) -> Array:
    """A price taker's move. In a tie, `eager` takes the highest, and so gives the lowest level."""
    if eager:
        return (worth >= trades.buy) * trades.up - (worth < trades.sell) * trades.down
    return (worth > trades.buy) * trades.up - (worth <= trades.sell) * trades.down


def _toward(now: _Trades, state: Array, low: Array, high: Array) -> Array:
    """The next state: as near to the range as the power allows, with no needless move."""
    reached = clip(clip(state, low, high), state - now.down, state + now.up)
    return clip(reached, now.lowest, now.highest)
