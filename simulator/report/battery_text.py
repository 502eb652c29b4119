"""What batteries hid and what they cost, in words."""

from simulator.findings.cover import BARE
from simulator.findings.summary import BatteryUse
from simulator.findings.verdict import CoverFinding
from simulator.report.document import Figure, Remark
from simulator.report.words import at_least, at_most, customers, energy, lasting, spread

_CAUSES = {
    "empty": "battery empty",
    "full": "battery full",
    "power": "power limit",
    "reactive": "reactive limit",
    "outage": "outage",
    BARE: "no cover in another run",
}


def cover_headline(cover: CoverFinding, everyone: int) -> str:
    if not cover.mean_share:
        return f"Nothing is guaranteed: no {period(cover)} is covered."
    daily = period(cover) == "day"
    what = "daily energy" if daily else "energy for the period"
    alike, count = len(cover.worst) == len(cover.shares), len(cover.shares)
    shown = f"{'each' if alike else 'a'} customer's {what}"
    if count < everyone:
        some = f"{count:,} of the {everyone:,} customers"
        shown = f"the {what} of {some if count > 1 else customers(list(cover.shares))}"
    opening = "On" if daily else "In" if cover.period_seconds else "For"
    when = f"{opening} {portion(cover, cover.mean_share)}"
    return (
        f"{when}{', on average,' * (not alike)} the grid shows only {shown}, with battery losses."
    )


def cover_remarks(cover: CoverFinding, everyone: int) -> list[Remark]:
    unit = period(cover)
    hidden = (
        f"all else in a covered {unit}: any order of its load that keeps it covered looks the same "
        "(proved, for any sensors on the grid)"
    )
    away = "a day away" if unit == "day" else "time away"
    shown = f"each {unit}'s energy, and so {away}; its losses can hint at timing"
    found = [Remark("Hidden", hidden)] * bool(cover.mean_share) + [Remark("Shown", shown)]
    exposed = [f"a {unit} that is not covered has no guarantee"] * (cover.mean_share < 1)
    if steps := sum(cover.exposed_steps.values()):
        share, causes = at_most(100 * steps / cover.steps, 2), causes_text(cover.exposed_steps)
        exposed.insert(0, f"the load itself in {share}% of steps ({causes})")
    found += [Remark("Exposed", "; ".join(exposed))] * bool(exposed)
    if len(cover.worst) < len(cover.shares):
        least = portion(cover, cover.shares[cover.worst[0]])
        text = f"{customers(cover.worst, everyone)}, with {least} covered"
        found.append(Remark("Worst", text, cover.tone))
    return found


def period(cover: CoverFinding) -> str:
    if cover.period_seconds is None:
        return "period"
    return "day" if cover.period_seconds == 86_400 else f"{lasting(cover.period_seconds)} period"


def portion(cover: CoverFinding, share: float) -> str:
    """Periods of unlike lengths are counted by their time."""
    return f"{share_text(share)} of {f'{period(cover)}s' if cover.period_seconds else 'the time'}"


def share_text(share: float) -> str:
    """Rounded down, so that cover is never overstated."""
    return f"{at_least(100 * share, 3)}%"


def causes_text(exposed_steps: dict[str, int]) -> str:
    counts = sorted(exposed_steps.items(), key=lambda item: -item[1])
    return ", ".join(f"{_CAUSES[cause]} in {count:,}" for cause, count in counts if count)


def battery_figure(use: BatteryUse) -> Figure:
    sizes = use.capacity_kwh.values()
    text = f"{len(sizes):,} of {spread([kwh / 1e3 for kwh in sizes], 'Wh')}"
    if use.lost_kwh:
        most = max(use.discharged_kwh_per_day.values()) / 1e3
        text += (
            f"; {'they lose' if len(sizes) > 1 else 'it loses'} "
            f"{energy(sum(use.lost_kwh.values()) / 1e3)}, and {'the busiest ' * (len(sizes) > 1)}"
            f"discharges {energy(most, 2)} a day"
        )
    return "Batteries", text
