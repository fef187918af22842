"""Every public name's docstring gives its arguments, what it returns, and an example."""

import importlib
import inspect
import re
from dataclasses import is_dataclass

import pytest

PACKAGES = ["plmp_gym", "plmp_gym.plots", "baselines", "training"]
INTERNAL = {
    f"Case.{name}"
    for name in [
        "at_steps",
        "check_days",
        "check_germ",
        "require_grid",
        "step_range",
        "time",
        "upstream_price",
    ]
}
"""The other modules call these, and the API reference leaves them out."""


def public_names(package):
    """Each name in `__all__`, and the methods that we, and no library's base class, give it."""
    module = importlib.import_module(package)
    for name in module.__all__:
        found = getattr(module, name)
        yield name, found
        if inspect.isclass(found):
            theirs = [base for base in found.__mro__ if not is_ours(base)]
            for key, member in inspect.getmembers(found, inspect.isroutine):
                is_own = is_ours(member) and not any(hasattr(base, key) for base in theirs)
                if is_own and not key.startswith("_") and member.__qualname__ not in INTERNAL:
                    yield member.__qualname__, member


def is_ours(found):
    return (getattr(found, "__module__", None) or "").split(".")[0] in PACKAGES


def missing_sections(found):
    text = inspect.getdoc(found) or ""
    missing = [] if ">>>" in text else ["Examples"]
    if inspect.isclass(found) and issubclass(found, Exception):
        return missing
    signature = inspect.signature(found)
    # A result is made by a function, so its fields are documented as attributes.
    if not (is_dataclass(found) and "Args:" not in text):
        listed = text.partition("Args:")[2]
        for name in signature.parameters.keys() - {"self", "cls"}:
            if not re.search(rf"^ +(\**\w+, )*\**{name}(, \w+)*:", listed, re.MULTILINE):
                missing.append(f"Args: {name}")
    returns = signature.return_annotation not in (None, "None")
    if inspect.isroutine(found) and returns and not re.search("Returns:|Yields:", text):
        missing.append("Returns")
    return sorted(missing)


@pytest.mark.parametrize("package", PACKAGES)
def test_public_docstrings_are_whole(package):
    missing = {name: missing_sections(found) for name, found in public_names(package)}
    assert not {name: sections for name, sections in missing.items() if sections}


def test_a_bare_docstring_is_found_out():
    def bare(power_mw) -> float:
        """Does something."""

    assert missing_sections(bare) == ["Args: power_mw", "Examples", "Returns"]
