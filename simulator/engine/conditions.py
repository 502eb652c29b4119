"""What events can change, and the feeder that results."""

from dataclasses import dataclass, replace

import numpy as np

from simulator.grid.feeder import Feeder


@dataclass(frozen=True)
class Conditions:
    beta: tuple[float, ...]  # (customer,), MW
    outages: frozenset[int] = frozenset()  # nodes
    deratings: frozenset[tuple[int, float]] = frozenset()  # (the node that a line feeds, factor)
    battery_outages: frozenset[int] = frozenset()  # nodes

    def apply(self, feeder: Feeder) -> Feeder:
        running, rating = np.ones(len(feeder.nodes), dtype=bool), feeder.rating.copy()
        running[list(self.outages)] = False
        for node, factor in self.deratings:
            rating[node - 1] *= factor
        return replace(
            feeder,
            rating=rating,
            p_min=np.where(running, feeder.p_min, 0.0),
            p_max=np.where(running, feeder.p_max, 0.0),
            q_min=np.where(running, feeder.q_min, 0.0),
            q_max=np.where(running, feeder.q_max, 0.0),
        )
