"""A bad device or tariff is refused with its argument, its place and the cure."""

import json

import gymnasium as gym
import numpy as np
import pytest

import plmp_gym
from plmp_gym import Device, PLMPError, Tariff
from plmp_gym.envs.options import Options
from tests.devices.builders import small_market


def with_value(shape, index, value, others=0.0):
    values = np.full(shape, others)
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand_mw": with_value((3, 6), (2, 4), np.nan)}, "demand_mw is NaN at day 2, step 4"),
        ({"power_min": with_value(6, 3, 0.5)}, "power_min is 0.5 at step 3. .* from -1 to 0"),
        ({"soc_max": 80}, "soc_max is 80. .* share of the capacity"),
        ({"initial_soc": [0.5, 2, 0.5]}, "initial_soc is 2 at day 1"),
        ({"soc_min": with_value(6, 2, 0.9), "soc_max": 0.8}, "above soc_max at step 2"),
        ({"charge_efficiency": 3}, "make energy. .* power_min=0"),
        ({"standing_loss": 1}, "standing_loss must be"),
        ({"power_max": "full"}, r"power_max must be a number, an array \[step\]"),
        ({"power_max": np.ones((2, 3, 6))}, r"power_max has shape \(2, 3, 6\)"),
        ({"power_max": np.ones(24)}, r"power_max has shape \(24,\), .* 3 days of 6 steps"),
        ({"power_max": np.ones((6, 3))}, r"power_max has shape \(6, 3\)"),
        ({"power_max": np.ones(6), "soc_min": np.zeros(5)}, r"power_max \(6,\), soc_min \(5,\)"),
        ({"final_soc": np.ones(6)}, r"final_soc has shape \(6,\).* array \[day\]"),
        (
            {"demand_mw": with_value((3, 6), (1, 2), 0.5)},
            "after day 1, step 2, soc_min is 0, .* at most -0.6. Lower soc_min or demand_mw",
        ),
        ({"demand_mw": -0.2}, "after day 0, step 1, soc_max is 1, .* at least 1.3"),
        ({"final_soc": 1, "power_max": 0.1}, "step 5, final_soc is 1, .* at most 0.74"),
        ({"final_soc": 0.2, "power_min": 0}, "final_soc is 0.2, .* at least 0.5"),
    ],
)
def test_a_bad_device_is_refused(arguments, message):
    with pytest.raises(PLMPError, match=message):
        gym.make("PLMP-ESS-v0", case=small_market(), device=Device(1, 0.1, **arguments))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tariff": {"price": "realtime"}}, "Did you mean 'real-time'"),
        ({"tariff": 80}, r"Tariff\(price=80\)"),
        ({"tariff": {"price": [1, 2]}}, r"price has shape \(2,\)"),
        ({"tariff": {"export_fee": with_value(6, 1, -5)}}, "negative at day 0, step 1"),
        ({"tariff": {"import_fee": np.inf}}, "import_fee is inf"),
        ({"tariff": {"import_fees": 1}}, "Did you mean 'import_fee'"),
        ({"device": {"capacity_mwh": 1, "standing_loss": 0}}, "Device needs power_mw"),
        ({"device": "toaster"}, "There is no device 'toaster'"),
        ({"device": [Device(1, 1)]}, "Several devices behind one meter are a `site`"),
        ({"device": Device(1, 1), "efficiency": 0.9}, "efficiency describes the built-in battery"),
        ({"load_share": 1, "price_impact": True}, "price_impact=True is for the built-in battery"),
        ({"load_share": -1}, "load_share must be"),
        ({"pv_share": 1, "bus": 1}, r"bus 1 .* has no \[\[pv\]\]. Choose one of the buses 3, 4"),
    ],
)
def test_bad_options_of_a_bill_are_refused(options, message):
    with pytest.raises(PLMPError, match=message):
        gym.make("PLMP-ESS-v0", case=small_market(), **options)


def test_a_device_keeps_its_own_copy_of_an_array():
    power_max = np.ones(6)
    device = Device(1, 0.1, power_max=power_max)
    power_max[:] = 0
    assert device.power_max.all()


def test_the_stored_form_of_the_options_makes_the_same_environment():
    device = Device(1, 0.1, power_max=with_value(6, 2, 0, others=1), final_soc=0.7)
    tariff = Tariff(np.arange(6), import_fee=3)
    stored = json.loads(json.dumps(Options.create(device=device, tariff=tariff).data()))
    seen = [
        gym.make("PLMP-ESS-v0", case=small_market(), **options).reset(seed=0)[0]
        for options in (
            {"device": device, "tariff": tariff},
            {"device": stored["device"], "tariff": stored["tariff"]},
        )
    ]
    np.testing.assert_array_equal(*seen)
    assert plmp_gym.Device(**stored["device"]).final_soc == 0.7
