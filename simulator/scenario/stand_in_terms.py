"""From the keys of `stand-in` to its terms, and what users must know of them."""

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.options import BatteryOptions
from simulator.batteries.rule import StandInTerms
from simulator.errors import listing
from simulator.grid.feeder import Feeder
from simulator.loads.sources import Loads, SeriesSource
from simulator.mechanisms.base import Reactive
from simulator.public_series import PublicSource
from simulator.scenario.battery_limits import draw_limits
from simulator.scenario.schema import Scenario
from simulator.tariffs.billing import Tariff

_ENTRIES = 1_000_000
_NEGATIVE = (
    "the load falls below zero, as a net meter's does, and stand-in covers no period in which it "
    "does. Give the load before solar under [[loads]], and the solar apart under [[solar]]"
)
_UNPROVED = (
    "hide_absence has no proof, and an attacker may still find the days away. With it, a covered "
    "period can show when nobody was home, besides its energy"
)


def stand_in_terms(
    scenario: Scenario,
    feeder: Feeder,
    reactive: Reactive,
    public: PublicSource,
    homes: Ints,
    period_seconds: int,
) -> tuple[StandInTerms, list[str]]:
    """The terms for batteries at the nodes `homes`, and notes on their limits."""
    mechanism, options = scenario.mechanism, scenario.batteries or BatteryOptions()
    stated = {"import": options.import_limit_kw, "export": options.export_limit_kw}
    limits = {way: np.full(len(homes), kw / 1e3) for way, kw in stated.items() if kw is not None}
    notes = []
    if len(limits) < len(stated):
        solar_peak = _solar_peak(public, len(feeder.nodes)) if scenario.solar else 0 * feeder.load_p
        found = draw_limits(feeder, reactive, homes, solar_peak)
        for way, limit in (("import", found.imports), ("export", found.exports)):
            if way not in limits and np.isfinite(limits.setdefault(way, limit)).any():
                notes.append(
                    f"assumed: each battery keeps its home's {way} within {_kilowatts(limit)} kW, "
                    f"which is its share of the feeder; batteries.{way}_limit_kw sets another limit"
                )
        if broken := listing(found.broken, 3):
            notes.append(
                f"warning: no limits on the batteries can be sure to keep {broken}, which the "
                "other customers may break on their own."
            )
    if names := listing(np.array(feeder.nodes)[homes[limits["import"] < feeder.load_p[homes]]]):
        notes.append(
            f"warning: the import limit of {names} is below the nominal load, so their batteries "
            "may often run empty. batteries.import_limit_kw can raise it."
        )
    terms = StandInTerms(
        period_seconds=period_seconds,
        import_limit=limits["import"],
        export_limit=limits["export"],
        caution=mechanism.caution,
        wear=1e3 * options.wear_cost_per_kwh,
        sell_bought=mechanism.sell_bought,
        hide_absence=mechanism.hide_absence,
    )
    return terms, notes


def stand_in_caveats(
    terms: StandInTerms, feeder: Feeder, loads: Loads, tariff: Tariff, homes: Ints
) -> tuple[list[str], list[tuple[str, Ints]]]:
    """Notes on what the plan cannot do, and the limits of the guarantee, each with its nodes."""
    notes, caveats, names = [], [], np.array(feeder.nodes)
    if tariff.unplanned:
        notes.append(f"ignored: {listing(tariff.unplanned)}, in stand-in's plan but not in bills")
    if len(negative := homes[_goes_negative(feeder, loads)[homes]]):
        notes.append(f"warning: at {listing(names[negative])}, {_NEGATIVE}.")
        caveats.append((_NEGATIVE, negative))
    if terms.hide_absence:
        known = [node for nodes, _ in loads.batch(0, 1).away for node in nodes.tolist()]
        if len(unknown := np.setdiff1d(homes, known)):
            notes.append(
                f"warning: hide_absence does nothing for {listing(names[unknown])}, since their "
                "loads do not say when nobody is home. Name a column with `away_column` in "
                '[[loads]], or use pattern = "home".'
            )
        if len(hiding := np.intersect1d(homes, known)):
            caveats.append((_UNPROVED, hiding))
    return notes, caveats


def _goes_negative(feeder: Feeder, loads: Loads) -> Bools:
    """(node,): it has generation that the rule is not told of, or a reading below zero."""
    negative = (feeder.solar_p > 0) | (feeder.load_p < 0)
    for source in loads.sources:
        if isinstance(source, SeriesSource):
            ends = np.array([source.power.min(axis=0), source.power.max(axis=0)])
            negative[source.nodes] |= (ends[:, source.series] * source.scale < 0).any(axis=0)
    return negative


def _solar_peak(public: PublicSource, nodes: int) -> Floats:
    peak, most = np.zeros(nodes), max(_ENTRIES // nodes, 1)
    for first in range(0, public.steps, most):
        solar_p = public.batch(first, min(first + most, public.steps)).solar_p
        peak = np.maximum(peak, solar_p.max(axis=0))
    return peak


def _kilowatts(limits: Floats) -> str:
    finite = 1e3 * limits[np.isfinite(limits)]
    return " to ".join(dict.fromkeys(f"{end:.3g}" for end in (finite.min(), finite.max())))
