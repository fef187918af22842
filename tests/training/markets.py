from dataclasses import replace

import plmp_gym
from tests import DATA


def congested_in_yen():
    """A market whose costs are too high for an overload price of 1000."""
    case = plmp_gym.load_case(DATA / "reference" / "congested")

    def dearer(party):
        costs = {name: 400 * getattr(party, name) for name in ("linear", "quadratic", "variance")}
        return replace(party, **costs)

    generators = tuple(map(dearer, case.generators))
    return plmp_gym.clear(replace(case, slack=dearer(case.slack), generators=generators))
