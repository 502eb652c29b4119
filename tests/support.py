"""Small builders that tests share."""

import numpy as np

from simulator.mechanisms.base import Protection, Reactive
from simulator.mechanisms.options import MechanismOptions, build_mechanism
from simulator.mechanisms.sampling import keyed_normals

PAPER_PRIVACY = {"epsilon": 1.0, "delta": 1 / 14, "beta_fraction": 0.1, "calibration": "classical"}


def scenario(source="radial15", steps=48, **sections):
    """The paper's privacy setting on a feeder. A section given as None is left out."""
    data = {
        "seed": 3,
        "feeder": {"source": source},
        "time": {"start": "2016-01-01T00:00:00", "step": "15min", "steps": steps},
        "privacy": dict(PAPER_PRIVACY),
        **sections,
    }
    return {key: value for key, value in data.items() if value is not None}


def protection(feeder, sigma_per_beta=1.2, fraction=0.1, nodes=None):
    """Noise for every customer, or for `nodes`, with reactive load fixed."""
    count = len(feeder.nodes)
    beta = fraction * feeder.load_p * (1 if nodes is None else np.isin(np.arange(count), nodes))
    zero = np.zeros(count)
    return Protection(
        beta, beta * sigma_per_beta, zero, zero, Reactive(zero, feeder.load_q, zero > 0)
    )


def mechanism(feeder, noise=None, **options):
    return build_mechanism(feeder, noise or protection(feeder), MechanismOptions(**options))


def varied_loads(feeder, steps, seed, swing=0.25):
    """A daily wave with each node's own phase and jitter, (step, node)."""
    rng, count = np.random.default_rng(seed), len(feeder.nodes)
    wave = np.sin(2 * np.pi * np.arange(steps)[:, None] / 96 + rng.uniform(0, 2, count))
    level = 1 + swing * (wave + 0.4 * rng.standard_normal((steps, count)))
    return level * feeder.load_p, level * feeder.load_q


def release(chosen, load_p, load_q, seed=0, draws=1):
    steps, nodes = load_p.shape
    return chosen.release(
        load_p, load_q, keyed_normals(seed, 0, steps, nodes), np.full(steps, draws)
    )


def nominal(feeder, steps=1):
    return np.tile(feeder.load_p, (steps, 1)), np.tile(feeder.load_q, (steps, 1))


def imbalance(run):
    """The worst failure of any node's active or reactive balance, from the file alone."""
    feeder, worst = run.feeder, 0.0
    taken = "draw" if "truth/draw_p" in run else "load"
    for kind in "pq":
        left = run.array(f"generation_{kind}") - run.array(f"{taken}_{kind}")
        left -= getattr(feeder, f"shunt_{kind}")
        flow = run.array(f"observed/flow_{kind}")
        for line, parent in enumerate(feeder.parent[1:]):
            left[:, line + 1] += flow[:, line]
            left[:, parent] -= flow[:, line]
        worst = max(worst, np.abs(left).max())
    return worst
