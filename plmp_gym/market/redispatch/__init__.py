"""The real-time market: each step dispatched again, at the realised germ and with storage in it.

| file | job |
|---|---|
| `real_time.py` | States a market's steps as quadratic programs, and reads their prices. |
| `problem.py` | Those programs, as plain arrays. |
| `one_unit.py`, `active_set.py` | Their closed form for one unit, and the method for any number. |
| `overload.py` | The default price of exceeding a limit. |
"""

from plmp_gym.market.redispatch.overload import default_overload_price
from plmp_gym.market.redispatch.real_time import Redispatch, Redispatched

__all__ = ["Redispatch", "Redispatched", "default_overload_price"]
