"""The real-time market: each step dispatched again, at the realised germ and with storage in it."""

from plmp_gym.market.redispatch.overload import default_overload_price
from plmp_gym.market.redispatch.real_time import Redispatch, Redispatched

__all__ = ["Redispatch", "Redispatched", "default_overload_price"]
