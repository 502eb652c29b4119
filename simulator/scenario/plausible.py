"""Warning of a measured load that is far too large or too small for its node, or upside down."""

from collections import defaultdict

import numpy as np

from simulator.errors import listing
from simulator.grid.feeder import Feeder
from simulator.loads.sources import SeriesSource
from simulator.scenario.load_entry import LoadEntry

_ABOVE, _BELOW = 20, 1 / 200  # of the nominal load; a mistaken unit makes it 1,000 or 1/1,000
_PREFIXES = ("", "k", "M")


def implausible(place: str, entry: LoadEntry, source: SeriesSource, feeder: Feeder) -> list[str]:
    """Notes that start with "warning: ", one for each way in which some nodes' loads are odd."""
    sizes = [np.abs(source.power[:, at]).mean() for at in range(source.power.shape[1])]
    means = np.array(sizes)[source.series] * np.abs(source.scale)
    # No line delivers more than 1/(4r) per unit, whatever its rating.
    with np.errstate(divide="ignore"):
        most = np.append(np.inf, np.minimum(feeder.rating, 0.25 / np.abs(feeder.resistance)))
    found = defaultdict(list)
    for node, mean in zip(source.nodes.tolist(), means.tolist(), strict=True):
        nominal = abs(feeder.load_p[node]) + abs(feeder.solar_p[node])
        if nominal and not _BELOW <= mean / nominal <= _ABOVE:
            side = "above" if mean > nominal else "below"
            found[f"far {side} its nominal load of"].append((node, mean, nominal))
        elif mean > most[node]:
            found["more than its line can carry, which is"].append((node, mean, most[node]))
    notes = []
    for how, ((node, mean, usual), *others) in found.items():
        names = listing(feeder.nodes[other] for other, _, _ in others)
        notes.append(
            f"warning: node {feeder.nodes[node]!r} has a mean of {_power(mean)} from {place}, "
            f"{how} {_power(usual)}{f' (likewise {names})' if others else ''}. "
            + _advice(entry, mean / usual, nominal=feeder.load_p[node] > 0)
        )
    lowest, highest = source.power.min(axis=0), source.power.max(axis=0)
    negative = ((lowest < 0) & (highest <= 0))[source.series] & (source.scale > 0)
    if negative.any():
        names = listing(feeder.nodes[node] for node in source.nodes[negative])
        notes.append(
            f"warning: {place} never gives {names} a load above zero, so it counts as generation. "
            "If the file writes use as negative numbers, set scale = -1."
        )
    return notes


def _power(megawatts: float) -> str:
    value, unit = (megawatts, "MW") if megawatts >= 1 else (megawatts * 1e3, "kW")
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def _advice(entry: LoadEntry, ratio: float, *, nominal: bool) -> str:
    if ratio == 0:
        return "Check `column` and `scale`."
    fit = 'scale = "mean" fits it to the nominal load' if nominal else "`scale` resizes it"
    thousands = round(np.log10(ratio) / 3) if np.isfinite(ratio) else 0
    if entry.scale != 1:
        return "Check `scale`."
    if entry.unit and thousands:
        base = entry.unit.lstrip("kM")
        at = _PREFIXES.index(entry.unit.removesuffix(base)) - thousands
        if 0 <= at < len(_PREFIXES):
            return f'Perhaps the file is in unit = "{_PREFIXES[at]}{base}". If not, {fit}.'
    return f"Check the column, its unit, and whether it is a running total. If all is right, {fit}."
