"""Seeded random feeders, for tests and benchmarks."""

from dataclasses import replace

import numpy as np

from simulator.errors import InputError
from simulator.grid.checks import check_size
from simulator.grid.feeder import Feeder
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.tree import DEFAULT_COST, Branch, RawFeeder, build_feeder

# The deepest fall in voltage when the substation alone supplies the nominal load.
_VOLTAGE_DROP = 0.04
_CONTINUE_BRANCH = 0.6


def random_feeder(
    nodes: int,
    seed: int,
    *,
    congested: bool = False,
    der_share: float = 1.0,
    der_size: float = 4.0,
    tan_phi: float | tuple[float, float] = 0.5,
    export: bool = False,
) -> Feeder:
    """A random tree of `nodes` nodes named "0", "1", …, with loads of 1 to 3 MW.

    A share `der_share` of the customers have a DER of `der_size` times their load, each at its own
    price between $6 and $14/MWh. `tan_phi` is one value or a range. The substation costs $20/MWh.

    Lines are rated well above any dispatch, and voltages may be 0.9 to 1.1 pu. If `congested`,
    ratings are close to the load below each line and voltages stay within 0.985 to 1.015 pu, so
    that cheap DERs run into limits.
    """
    check_size(nodes, "random_feeder")
    if not 0 <= der_share <= 1 or not der_size > 0:
        raise InputError("random_feeder: der_share must be 0 to 1, and der_size above 0.")
    rng = np.random.default_rng(seed)
    lines = nodes - 1
    previous = np.arange(lines)
    parent = np.where(rng.random(lines) < _CONTINUE_BRANCH, previous, rng.integers(previous + 1))
    load_p = np.r_[0.0, rng.uniform(1, 3, lines)]
    load_q = load_p * rng.uniform(0.2, 0.4, nodes)
    impedance = rng.uniform(0.5, 1.5, lines) * (1 + 1j * rng.uniform(0.8, 1.6, lines))
    has_der = np.r_[False, rng.permutation(lines) < round(der_share * lines)]
    cost = 6 + 8 * (rng.permutation(lines) + rng.uniform(0.25, 0.75, lines)) / lines
    low, high = tan_phi if isinstance(tan_phi, tuple) else (tan_phi, tan_phi)
    tangent = rng.uniform(low, high, nodes)
    size = np.where(has_der, der_size * load_p, 0.0)
    reactive = size * (np.abs(tangent) + 0.5)
    reactive[0] = np.inf

    names = [str(node) for node in range(nodes)]
    unscaled = build_feeder(
        RawFeeder(
            name=f"random{nodes}",
            where="random_feeder",
            nodes=names,
            sources=[0],
            branches=[Branch(names[i + 1], parent[i], i + 1, impedance[i]) for i in range(lines)],
            values={
                "load_p": load_p,
                "load_q": load_q,
                "v_min": np.full(nodes, 0.9),
                "v_max": np.full(nodes, 1.1),
                "p_min": np.r_[-np.inf if export else 0.0, np.zeros(lines)],
                "p_max": np.r_[np.inf, size[1:]],
                "q_min": 0.0 - reactive,
                "q_max": reactive,
                "tan_phi": tangent,
                "cost": np.r_[DEFAULT_COST, cost],
            },
            notes=[f"read: a random tree from seed {seed}"],
        )
    )
    feeder = _size_lines(unscaled, der_size)
    return _congest(feeder, rng) if congested else feeder


def _size_lines(feeder: Feeder, der_size: float) -> Feeder:
    """Give lines that carry more a lower impedance and a higher rating."""
    load = feeder.load_p[None], feeder.load_q[None]
    carried = LinDistFlow(feeder).response(*load).flow_p[0, 1:]
    weight = carried**-0.5
    shaped = replace(
        feeder, resistance=feeder.resistance * weight, reactance=feeder.reactance * weight
    )
    deepest = -LinDistFlow(shaped).response(*load).squared_voltage.min()
    scale = (1 - (1 - _VOLTAGE_DROP) ** 2) / deepest
    return replace(
        shaped,
        resistance=shaped.resistance * scale,
        reactance=shaped.reactance * scale,
        rating=1.5 * max(der_size, 2.0) * carried,
    )


def _congest(feeder: Feeder, rng: np.random.Generator) -> Feeder:
    """Tighten the limits, but leave room for the dispatch in which each DER serves its own node."""
    model = LinDistFlow(feeder)
    carried = model.response(feeder.load_p[None], feeder.load_q[None]).flow_p[0, 1:]
    own = np.minimum(feeder.load_p, feeder.p_max)
    local = model.state((feeder.load_p - own)[None], (feeder.load_q - feeder.tan_phi * own)[None])
    needed = np.hypot(local.flow_p, local.flow_q)[0, 1:]
    return replace(
        feeder,
        rating=np.maximum(carried * rng.uniform(0.8, 1.3, len(carried)), 1.6 * needed),
        v_min=np.minimum(0.985, 1 - 1.6 * (1 - local.voltage[0])),
        v_max=np.maximum(1.015, 1 + 1.6 * (local.voltage[0] - 1)),
    )
