"""What batteries hid and what they cost, in words."""

from simulator.accounting.cover import OTHER_RUN
from simulator.errors import plural
from simulator.findings.cover_summary import CoverSummary
from simulator.findings.summary import BatteryUse
from simulator.mechanisms.kinds import ORDER
from simulator.report.document import Figure, Remark
from simulator.report.words import at_least, at_most, customers, energy, lasting, spread

_CAUSES = {
    "empty": "battery empty",
    "full": "battery full",
    "power": "power limit",
    "reactive": "reactive limit",
    "outage": "outage",
    "negative": "load below zero",
    OTHER_RUN: "no cover in another run",
}


def cover_headline(cover: CoverSummary, everyone: int) -> str:
    unit, count = period(cover), len(cover.homes)
    if not cover.mean_share:
        return f"Nothing is guaranteed: no {unit} is covered."
    alike = len(cover.worst) == count
    what = "daily energy" if unit == "day" else "energy for the period"
    if count == everyone:
        shown = f"{'each' if alike else 'a'} customer's {what}"
    elif count > 1:
        shown = f"the {what} of {count:,} of the {everyone:,} customers"
    else:
        shown = f"the {what} of {customers(list(cover.homes))}"
    opening = "On" if unit == "day" else "In" if cover.period_seconds else "For"
    when = f"{opening} {portion(cover, cover.mean_share)}{'' if alike else ', on average,'}"
    text = f"{when} the grid learns {shown}, and nothing else."
    if cover.hides == ORDER:
        text = f"{when} the grid shows only {shown}, with battery losses."
    more = []
    if cover.energy_share is not None and cover.mean_share < 1:
        counted = "imported" if any(home.is_net for home in cover.homes.values()) else "used"
        more.append(f"{share_text(cover.energy_share)} of the energy {counted}")
    if unit != "day" and cover.mean_share < 1:
        more.append(f"{share_text(cover.days_share)} of days in full")
    return f"{text} That covers {', and '.join(more)}." if more else text


def cover_remarks(cover: CoverSummary, everyone: int, has_prices: bool) -> list[Remark]:
    unit = period(cover)
    proved = f"proved, for any sensors on the grid{' and for its prices' if has_prices else ''}"
    away = "a day away" if unit == "day" else "time away"
    shown = f"each {unit}'s energy, and so {away}; and whether it was covered"
    if cover.hides == ORDER:
        hidden = f"the order of the steps in a covered {unit}, if it stays covered ({proved})"
        limit = Remark(
            "Not hidden",
            "moving an appliance. That changes the battery's losses, which usually gives it away "
            "to someone who knows the rest of the load",
        )
    else:
        hidden = (
            f"all but the energy of a covered {unit}: which appliances ran, and when ({proved})"
        )
        limit = Remark("Public", "each home's solar output and battery, and the prices")
    found = [Remark("Shown", shown)]
    if cover.mean_share:
        found = [Remark("Hidden", hidden), *found, limit]
    if exposed := _exposed(cover):
        found.append(Remark("Exposed", exposed))
    if len(cover.worst) < len(cover.homes):
        least = portion(cover, cover.shares[cover.worst[0]])
        text = f"{customers(cover.worst, everyone)}, with {least} covered"
        found.append(Remark("Worst", text, cover.tone))
    return found


def _exposed(cover: CoverSummary) -> str:
    parts = []
    if exposed := sum(cover.exposed_steps.values()):
        share = at_most(100 * exposed / sum(home.steps for home in cover.homes.values()), 2)
        causes = causes_text(cover.exposed_steps)
        if len(cover.homes) > 1:
            parts.append(
                f"a customer's load itself in {share}% of their steps, on average (of all "
                f"customer-steps: {causes})"
            )
        else:
            parts.append(f"the load itself in {share}% of steps ({causes})")
    if cover.mean_share < 1:
        parts.append(f"a {period(cover)} that is not covered has no guarantee")
    return "; ".join(parts)


def cover_cautions(cover: CoverSummary) -> list[str]:
    found = []
    if cover.left_out:
        found.append(
            f"The shares leave out {plural(len(cover.left_out), 'home')} with no data "
            f"({customers(cover.left_out)}), since a constant load is too easy to cover."
        )
    if not cover.has_data:
        found.append("Every load is constant, so these shares say nothing of real homes.")
    return found


def period(cover: CoverSummary) -> str:
    if cover.period_seconds is None:
        return "period"
    return "day" if cover.period_seconds == 86_400 else f"{lasting(cover.period_seconds)} period"


def portion(cover: CoverSummary, share: float) -> str:
    """Periods of unlike lengths are counted by their time."""
    return f"{share_text(share)} of {f'{period(cover)}s' if cover.period_seconds else 'the time'}"


def share_text(share: float | None) -> str:
    """Rounded down, so that cover is never overstated."""
    return "-" if share is None else f"{at_least(100 * share, 3)}%"


def causes_text(exposed_steps: dict[str, int]) -> str:
    counts = sorted(exposed_steps.items(), key=lambda item: -item[1])
    return ", ".join(f"{_CAUSES[cause]} in {count:,}" for cause, count in counts if count)


def battery_figure(use: BatteryUse) -> Figure:
    sizes = use.capacity_kwh.values()
    text = f"{len(sizes):,} of {spread([kwh / 1e3 for kwh in sizes], 'Wh')}"
    if not use.lost_kwh:
        return "Batteries", text
    lost, spilled = (sum(kwh.values()) / 1e3 for kwh in (use.lost_kwh, use.spilled_kwh))
    waste = energy(lost) + (f" and {energy(spilled)} is spilled" if spilled else "")
    most = energy(max(use.discharged_kwh_per_day.values()) / 1e3, 2)
    if len(sizes) > 1:
        return "Batteries", f"{text}; they lose {waste}; the busiest discharges {most} a day"
    return "Batteries", f"{text}; it loses {waste}; it discharges {most} a day"
