"""The real-time market: each step dispatched again, at the realised germ and with storage in it."""

from plmp_gym.market.redispatch.real_time import OVERLOAD_PRICE, Redispatch, Redispatched

__all__ = ["OVERLOAD_PRICE", "Redispatch", "Redispatched"]
