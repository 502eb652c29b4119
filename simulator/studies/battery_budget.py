"""What a budget asks of batteries that carry noise."""

from functools import cache

from simulator.batteries.noise_terms import NoisyBattery, calibrate, largest_beta, smallest
from simulator.errors import InputError
from simulator.findings.planning import BatteryBudget, BatteryNeed
from simulator.privacy.budget import Budget
from simulator.scenario.battery_plan import noise_wishes
from simulator.scenario.study import Study


def battery_budget(
    study: Study,
    epsilon: float | None,
    delta: float | None,
    steps: int | None,
    caveats: dict[str, list[str]],
) -> BatteryBudget:
    """Each of ε, δ and the steps defaults to the scenario's."""
    if 0 in (epsilon, delta):
        raise InputError("no battery keeps a budget of zero. Give an ε and a δ above 0.")
    assert study.fleet
    wishes, need = noise_wishes(study.scenario, study.feeder, study.owners), cache(_need)
    customers = {
        name: need(
            NoisyBattery.of(study.fleet.batteries, home, steps or study.axis.steps),
            beta,
            Budget(epsilon or promise.epsilon, delta or promise.delta),
        )
        for home, (name, (beta, promise)) in enumerate(
            zip(study.customer_names, wishes, strict=True)
        )
    }
    return BatteryBudget(study.scenario.mechanism.kind, study.axis.step_seconds, customers, caveats)


def _need(battery: NoisyBattery, beta: float, promise: Budget) -> BatteryNeed:
    def kilo(mega: float) -> float:
        return float(f"{1e3 * mega:.12g}")

    least = smallest(battery, beta, promise)
    return BatteryNeed(
        epsilon=promise.epsilon,
        delta=promise.delta,
        beta_kwh=kilo(beta),
        horizon_steps=battery.steps,
        fits=calibrate(battery, beta, promise) is not None,
        capacity_kwh=kilo(battery.capacity),
        power_kw=kilo(min(battery.charge_power, battery.discharge_power)),
        needed_capacity_kwh=kilo(least.capacity),
        needed_power_kw=kilo(least.charge_power),
        largest_beta_kwh=kilo(largest_beta(battery, promise)),
    )
