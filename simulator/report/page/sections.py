"""What the page shows, and in which order."""

import base64
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.progress import shown
from simulator.report import style
from simulator.report.page import tables
from simulator.report.page.tables import CellTable
from simulator.report.plots.registry import draw
from simulator.report.words import capital


@dataclass(frozen=True)
class Picture:
    source: str  # a data URL
    description: str


Card = Picture | CellTable
Maker = Callable[[ReportedRun], Card | None]


@dataclass(frozen=True)
class Section:
    """Runs go by their place on the page."""

    title: str
    about: str
    cards: dict[int, list[Card]]
    notes: dict[str, list[int]]  # why some runs lack a card


def _picture(name: str, observer: str = "") -> Maker:
    def make(reported: ReportedRun) -> Picture:
        figure = draw(reported, name, observer)
        data = base64.b64encode(style.svg(figure)).decode()
        return Picture(f"data:image/svg+xml;base64,{data}", figure.axes[0].get_title("left"))

    return make


def _by_hardware(with_batteries: Maker | None, without: Maker | None) -> Maker:
    def make(reported: ReportedRun) -> Card | None:
        chosen = with_batteries if reported.run.kind.meter else without
        return chosen(reported) if chosen else None

    return make


def sections(reports: Sequence[ReportedRun]) -> list[Section]:
    """Only the first is unfolded."""
    observers = reports[0].observers
    first, last = observers[0], observers[-1]

    def seen(name: str, by: Sequence[str] = observers) -> list[Maker]:
        return [_picture(name, observer) for observer in by]

    plan: list[tuple[str, str, list[Maker]]] = [
        (
            "At a glance",
            "One customer's load beside what the grid gives away, and how well each customer is "
            "protected. β is the change of load that noise should hide. In an exposed step a "
            "battery could not follow its rule, and the load shows.",
            [
                _by_hardware(_picture("battery"), _picture("estimate", last)),
                _by_hardware(_picture("feeder", last), _picture("feeder", first)),
            ],
        ),
        (
            "By customer and observer",
            "These figures come from the run's accounting, not from any one attack.",
            [
                _by_hardware(_picture("cover"), None),
                tables.covers,
                *(_by_hardware(None, make) for make in seen("feeder", observers[1:])),
                tables.observers,
                tables.customers,
            ],
        ),
        (
            "Prices and bills",
            "A nodal price is the cost of one more MWh at a node: the price of energy, plus what "
            "full lines and voltage limits add. A step with no plan has none.",
            [
                *map(_picture, ("prices", "price-map")),
                tables.prices,
                _picture("bills"),
                tables.bills,
            ],
        ),
        (
            "Appliances and days away",
            "A detector learns from the first half of the run, with true labels, and is scored on "
            "the second. The clock alone knows only the usual times.",
            [_picture(name, last) for name in ("appliances", "absence")],
        ),
        (
            "Other attacks",
            "The attacker knows the feeder and the public settings. Each score stands beside a "
            "guess made with no readings, and beside the same attack on non-private dispatch. An "
            "attack that fails proves nothing: a better one may exist.",
            [
                *seen("estimate", observers[:-1]),
                _by_hardware(_picture("estimate", last), None),
                *(partial(tables.attack_scores, observer=observer) for observer in observers),
                *(make for name in ("distinguishing", "spectrum", "events") for make in seen(name)),
            ],
        ),
        (
            "Flows and voltages",
            "What the grid showed, beside what it would have shown without privacy.",
            [_picture("flow"), _picture("voltage")],
        ),
        (
            "Privacy spent",
            "Every sample of noise is charged, rejected ones too. The δ floor bounds the chance of "
            "a release that no ε covers. For the paper's mechanisms all of this is about an "
            "observer of the customer's own active flow only.",
            [_picture("privacy"), _picture("budget")],
        ),
        (
            "Cost and violations",
            "Non-private dispatch is the cheapest feasible one for the same loads and events.",
            [*map(_picture, ("cost", "violations", "limits", "ac")), tables.facts],
        ),
    ]
    made = [_section(reports, *parts) for parts in shown(plan, "drawing the page")]
    return [one for one in made if one.cards or (one is made[0] and one.notes)]


def _section(
    reports: Sequence[ReportedRun], title: str, about: str, makers: list[Maker]
) -> Section:
    cards, notes = defaultdict(list), defaultdict(list)
    for number, reported in enumerate(reports):
        reasons = []
        for make in makers:
            try:
                if card := make(reported):
                    cards[number].append(card)
            except NothingToShowError as error:
                reasons.append(capital(str(error)))
        for reason in dict.fromkeys(reasons):
            notes[reason].append(number)
    return Section(title, about, dict(cards), dict(notes))
