"""The cover of all the customers together."""

from collections import Counter
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from simulator.accounting.cover import Cover
from simulator.findings.values import Tone

_WELL_COVERED, _HALF = 0.9, 0.5  # shares of periods, and of energy


@dataclass(frozen=True)
class CoverSummary:
    """Homes with no data are left out, unless none has any."""

    hides: str
    period_seconds: int | None  # if the runs agree on one
    homes: dict[str, Cover]
    left_out: tuple[str, ...]

    @staticmethod
    def of(covers: dict[str, Cover], hides: str, period_seconds: int | None) -> "CoverSummary":
        homes = {name: cover for name, cover in covers.items() if cover.has_data} or covers
        left_out = tuple(name for name in covers if name not in homes)
        return CoverSummary(hides, period_seconds, homes, left_out)

    @property
    def has_data(self) -> bool:
        return any(cover.has_data for cover in self.homes.values())

    @property
    def shares(self) -> dict[str, float]:
        return {name: cover.covered_share or 0.0 for name, cover in self.homes.items()}

    @property
    def mean_share(self) -> float:
        return fmean(self.shares.values())

    @property
    def days_share(self) -> float:
        return fmean(cover.covered_days_share or 0.0 for cover in self.homes.values())

    @property
    def energy_share(self) -> float | None:
        """Of all their energy together, since the homes that use most fail most."""
        used = [cover.energy_mwh or 0.0 for cover in self.homes.values()]
        shares = [cover.covered_energy_share or 0.0 for cover in self.homes.values()]
        return fmean(shares, used) if any(used) else None

    @property
    def worst(self) -> tuple[str, ...]:
        least = min(self.shares.values())
        return tuple(name for name, share in self.shares.items() if share == least)

    @property
    def exposed_steps(self) -> dict[str, int]:
        """Added up over the homes, by cause."""
        total: Counter[str] = Counter()
        for cover in self.homes.values():
            total.update(cover.exposed_steps)
        return dict(total)

    @property
    def tone(self) -> Tone:
        energy = 1.0 if self.energy_share is None else self.energy_share
        if self.has_data and min(energy, *self.shares.values()) >= _WELL_COVERED:
            return "good"
        return "caution" if min(energy, self.mean_share) >= _HALF else "bad"

    def as_dict(self) -> dict[str, Any]:
        return {
            "covered_share": self.mean_share,
            "covered_days_share": self.days_share,
            "covered_energy_share": self.energy_share,
            "left_out": list(self.left_out),
        }
