"""How close audits come to a proved μ at their default settings, and how often they cry wolf.

python -m benchmarks.audits
"""

import time
from typing import Any

from simulator.adversary import audit

SEEDS = 3
ALARM_AUDITS = 300
_LEAST_BATTERY = {"batteries.capacity_kwh": 6.6, "batteries.power_kw": 4.2}

# The scenario, the arguments, and the share of μ to reach.
CASES: list[tuple[str, dict[str, Any], float]] = [
    ("masked", {}, 0.85),
    ("masked", {"window": "1d"}, 0.85),
    ("daily-budget", {}, 0.85),
    ("daily-budget", {"window": "1d"}, 0.85),
    ("street-noise", {"overrides": _LEAST_BATTERY}, 0.8),
]


def shares() -> None:
    for scenario, arguments, target in CASES:
        start = time.process_time()
        results = [audit(scenario, seed=seed, **arguments) for seed in range(SEEDS)]
        seconds, mu = (time.process_time() - start) / SEEDS, results[0]["claim"]["mu"]
        found = [result["mu_lower_bound"] / mu for result in results]
        print(
            f"{scenario} {arguments}: μ = {mu:.3f}, {results[0]['samples']:,} samples, "
            f"{seconds:.0f} s of CPU, {min(found):.3f} to {max(found):.3f} of μ "
            f"(target {target}: {'met' if target <= min(found) <= max(found) <= 1 else 'MISSED'})",
            flush=True,
        )


def false_alarms() -> None:
    """`masked` is a Gaussian release of exactly its μ, so no true claim is harder to keep."""
    for confidence in (0.95, 0.5):
        alarms = sum(
            audit("masked", samples=200, confidence=confidence, seed=seed)["broken"]
            for seed in range(ALARM_AUDITS)
        )
        print(
            f"at {confidence:.0%} confidence, {alarms} of {ALARM_AUDITS} called broken", flush=True
        )


def main() -> None:
    shares()
    false_alarms()


if __name__ == "__main__":
    main()
