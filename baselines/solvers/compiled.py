"""How the solvers' plain loops are compiled. Numba is loaded only when the first of them runs.

A `@kernel` is called from Python. A `@jitable` function is called from kernels, as are those of
`plmp_gym.store` and `plmp_gym.meter`, which thus serve the simulator and the solvers alike.

Write no `while True` in them: numba 0.68 can then read a variable's first value for its latest. A
test holds every kernel equal to its plain Python.
"""

import hashlib
import sys
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from plmp_gym import arrays, meter, store
from plmp_gym.market.cache import folder

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
_waiting: list[Callable[..., Any]] = [
    *(store.idle, store.change, store.power_for, store.power_range, store.transition),
    *(store.within_envelope, meter.bill, meter.wear, meter.curtailment),
    *(meter.excess, meter.excess_cost),
]
_waiting_allocators: list[Callable[..., Any]] = []


def jitable(function: _Function) -> _Function:
    """It allocates no arrays, so its calls need not count references to them."""
    _waiting.append(function)
    return function


def allocating(function: _Function) -> _Function:
    """A `jitable` function that returns arrays."""
    _waiting_allocators.append(function)
    return function


def kernel(function: _Function) -> _Function:
    @wraps(function)
    def run(*arguments: Any) -> Any:
        return _compile(function)(*arguments)

    return cast(_Function, run)


@cache
def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba
    from numba.extending import register_jitable

    cache_folder = _prepare()
    while _waiting:
        register_jitable(_nrt=False, **_OPTIONS)(_waiting.pop())
    while _waiting_allocators:
        register_jitable(**_OPTIONS)(_waiting_allocators.pop())
    if not any(cache_folder.glob(f"*/*.{function.__name__}-*")):
        _announce()
    usual_folder = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(cache_folder)  # type: ignore[attr-defined]
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(nogil=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual_folder  # type: ignore[attr-defined]


@cache
def _prepare() -> Path:
    """Teach numba the two helpers that look at types, and return the folder for compiled code.

    Numba notices a change only in a kernel's own file, so the folder is named after all of them.
    """
    import numba
    from numba.extending import overload

    overload(arrays.clip, strict=False)(
        lambda *_: lambda value, low, high: min(max(value, low), high)
    )
    overload(arrays.by_sign, strict=False)(
        lambda *_: lambda value, positive, negative: value * (positive if value > 0 else negative)
    )
    shared = [Path(str(module.__file__)) for module in (arrays, meter, store)]
    sources = [*sorted(Path(__file__).parent.glob("*.py")), *shared]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    return Path(numba.config.CACHE_DIR or folder()) / "compiled" / digest  # type: ignore[attr-defined]


@cache
def _announce() -> None:
    print("plmp-gym is compiling its solvers. That is needed only once.", file=sys.stderr)
