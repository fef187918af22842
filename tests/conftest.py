import pytest


@pytest.fixture(scope="session")
def reference_market():
    """The cleared reference cases by name, with any of their keys overridden."""
    import functools

    import plmp_gym
    from tests import DATA

    @functools.cache
    def cleared(name, **overrides):
        path = DATA / "reference" / name / "case.toml"
        return plmp_gym.clear(plmp_gym.load_case(path, **overrides), cache=False)

    return cleared
