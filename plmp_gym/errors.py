"""The errors and warnings that a user can act on."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class PLMPError(Exception):
    """A fault that the user can cure. The message says where it is and what to do.

    Examples:
        >>> import plmp_gym
        >>> try:
        ...     plmp_gym.clear("balancing").mean("voltag")
        ... except PLMPError as error:
        ...     print(error)
        There is no quantity 'voltag'. Did you mean 'voltage'?
    """


class InfeasibleError(PLMPError):
    """No dispatch keeps the grid within its limits. The message names the step and the limit.

    Examples:
        >>> import plmp_gym
        >>> narrow = plmp_gym.load_case("balancing", voltage_pu=[0.999, 1.001])
        >>> plmp_gym.clear(narrow.select_days(0, 1))
        Traceback (most recent call last):
        plmp_gym.errors.InfeasibleError: ...
    """


class UnknownOptionError(PLMPError, TypeError):
    """RL libraries try their own keywords on an environment, and expect Python's own refusal."""


class PLMPWarning(UserWarning):
    """The work went on, but not quite with the input as given.

    Examples:
        To stop at any of them:

        >>> import warnings
        >>> import gymnasium as gym
        >>> with warnings.catch_warnings(action="error", category=PLMPWarning):
        ...     gym.make("PLMP-ESS-v0", overload_price=5.0)
        Traceback (most recent call last):
        plmp_gym.errors.PLMPWarning: overload_price has no effect without ...
    """


@contextmanager
def errors_about(subject: str) -> Iterator[None]:
    """Let the errors in a block begin with their subject, if there is one."""
    try:
        yield
    except PLMPError as error:
        if not subject:
            raise
        raise PLMPError(f"{subject}: {error}") from None


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    if close := difflib.get_close_matches(str(name), names, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {shortlist(names)}."


def shortlist(items: Iterable[object], most: int = 12) -> str:
    """The first few items, for a message."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


class MissingExtraError(PLMPError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs the `{extra}` extra ({error}). "
            f'In the plmp-gym checkout, run: pip install ".[{extra}]"'
        ) from error
