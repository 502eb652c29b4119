"""The bundled scenario shows what it says it does."""

import numpy as np

import simulator


def test_the_congested_scenario_has_every_part_of_a_price_and_bills(simulate):
    run = simulate("congested", overrides={"time.steps": 96 * 7})
    assert np.isfinite(run.array("truth/price")).all() and run.array("truth/price").min() < 0
    assert all(run.array(name).any() for name in ("price_congestion", "price_voltage"))
    assert run.array("curtailed_p").any()
    assert all(one["bill"] > 0 for one in simulator.bills(run)["customers"].values())
