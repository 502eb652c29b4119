"""The inputs of consecutive steps, as they enter the pipeline."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simulator.arrays import Floats
from simulator.loads.sources import LoadBatch
from simulator.public_series import PublicSeries


@dataclass(frozen=True, eq=False)
class Batch:
    """The secret loads and the public series of the steps from `first`."""

    first: int
    gross_p: Floats  # (step, node), MW of load before `[[solar]]` is taken off
    load_q: Floats  # (step, node), Mvar
    public: PublicSeries
    away: Floats | None = None  # (step, node): the share of the step with nobody home, or NaN

    @staticmethod
    def of(first: int, loads: LoadBatch, public: PublicSeries) -> "Batch":
        away = None
        if loads.away:
            away = np.full(loads.load_p.shape, np.nan)
            for nodes, share in loads.away:
                away[:, nodes] = share
        return Batch(first, loads.load_p, loads.load_q, public, away)

    def __len__(self) -> int:
        return len(self.gross_p)

    @property
    def stop(self) -> int:
        return self.first + len(self)

    @cached_property
    def load_p(self) -> Floats:
        """(step, node), MW net of solar."""
        solar_p = self.public.solar_p
        return self.gross_p - solar_p if solar_p.any() else self.gross_p

    def part(self, first: int, stop: int) -> "Batch":
        """The steps `first` to `stop - 1`, by their numbers in the run."""
        if (first, stop) == (self.first, self.stop):
            return self
        rows = slice(first - self.first, stop - self.first)
        return Batch(
            first=first,
            gross_p=self.gross_p[rows],
            load_q=self.load_q[rows],
            public=self.public[rows],
            away=None if self.away is None else self.away[rows],
        )
