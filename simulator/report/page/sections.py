"""What the page shows, and in which order."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tqdm import tqdm

from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report import style
from simulator.report.page import tables
from simulator.report.page.tables import CellTable
from simulator.report.plots.registry import draw


@dataclass(frozen=True)
class Picture:
    source: str  # a data URL
    description: str


# A picture, a table, or the reason why there is neither.
Card = Picture | CellTable | str
Maker = Callable[[ReportedRun], Card | None]


@dataclass(frozen=True)
class Section:
    title: str
    about: str
    rows: list[list[Card]]  # each holds the same card for every run
    notes: list[str]  # why no run has some card
    lone: int | None  # the only run that has any card, if there is just one


def _picture(name: str, observer: str = "") -> Maker:
    def make(reported: ReportedRun) -> Picture:
        figure = draw(reported, name, observer)
        data = base64.b64encode(style.svg(figure)).decode()
        return Picture(f"data:image/svg+xml;base64,{data}", figure.axes[0].get_title("left"))

    return make


def _feeder(observer: str, by_cover: bool) -> Maker:
    """The feeder is coloured by cover or else by ε, and each has its own section."""
    make = _picture("feeder", observer)
    return lambda reported: make(reported) if bool(reported.verdict.cover) == by_cover else None


def _scores(observer: str) -> Maker:
    return lambda reported: tables.attack_scores(reported, observer)


def sections(reports: Sequence[ReportedRun]) -> list[Section]:
    observers = reports[0].observers

    def seen(*names: str) -> list[Maker]:
        return [_picture(name, observer) for name in names for observer in observers]

    plan: list[tuple[str, str, list[Maker]]] = [
        (
            "Batteries",
            "A battery stands behind the meter, so the grid sees its draw and not the load. In an "
            "exposed step it could not follow its rule, and the load shows.",
            [*map(_picture, ("battery", "cover")), _feeder(observers[-1], True), tables.covers],
        ),
        (
            "Exposure",
            "β is the change in a customer's load that the noise is meant to hide. Each node "
            "shows how often the best test could spot it, at 1% false alarms, by the ledger. "
            "The square is the substation.",
            [
                *(_feeder(observer, False) for observer in observers),
                tables.observers,
                tables.customers,
            ],
        ),
        (
            "Appliances and days away",
            "A detector learns from the first half of the run, with true labels, and is scored on "
            "the second. The clock alone knows only the usual times.",
            [_picture(name, observers[-1]) for name in ("appliances", "absence")],
        ),
        (
            "The attacker's estimate",
            "The best of several reconstructions, with its RMS error. The attacker knows the "
            "feeder and the public settings, and no load. The blind guess is the nominal load.",
            seen("estimate"),
        ),
        (
            "Flows and voltages",
            "What the grid showed, beside what it would have shown without privacy.",
            [_picture("flow"), _picture("voltage")],
        ),
        (
            "Privacy spent",
            "Every draw is charged, rejected ones too. The δ floor bounds the chance of a release "
            "that no ε covers. For the paper's mechanisms all of this is about an observer of "
            "the customer's own active flow only.",
            [_picture("privacy"), _picture("budget")],
        ),
        (
            "Cost and violations",
            "Non-private dispatch is the cheapest feasible one for the same loads and events.",
            [*map(_picture, ("cost", "violations", "limits", "ac")), tables.facts],
        ),
        (
            "Attacks",
            "Each score stands beside a guess made with no readings, and beside the same attack "
            "on non-private dispatch. An attack that fails proves nothing: a better one may exist.",
            [*map(_scores, observers), *seen("distinguishing", "spectrum", "events")],
        ),
    ]
    steps = tqdm(plan, unit="section", delay=2, leave=False, disable=None)
    return [_section(reports, *parts) for parts in steps]


def _section(
    reports: Sequence[ReportedRun], title: str, about: str, makers: list[Maker]
) -> Section:
    rows, notes = [], []
    for make in makers:
        row = [_card(make, reported) for reported in reports]
        reasons = [card for card in row if isinstance(card, str)]
        if len(reasons) < len(row):
            rows.append(row)
        else:
            notes += [reason for reason in reasons if reason]
    having = {k for row in rows for k, card in enumerate(row) if not isinstance(card, str)}
    lone = min(having) if len(having) == 1 else None
    return Section(title, about, rows, list(dict.fromkeys(notes)), lone)


def _card(make: Maker, reported: ReportedRun) -> Card:
    try:
        return make(reported) or ""
    except NothingToShowError as error:
        return str(error)[0].upper() + str(error)[1:]
