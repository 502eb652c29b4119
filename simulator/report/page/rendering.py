"""The page as HTML."""

from collections import Counter
from collections.abc import Sequence
from importlib.resources import files

from simulator._version import __version__
from simulator.errors import require
from simulator.findings.subject import NothingToShowError, Subject
from simulator.report.document import Point
from simulator.report.habit_text import habit_verdict, habits
from simulator.report.page.sections import sections
from simulator.report.plots.attacks import error_text
from simulator.report.summary_text import about, operation
from simulator.report.verdict_text import cautions, headline, points
from simulator.report.words import capital, customers, power, short


def render(subjects: Sequence[Subject]) -> str:
    jinja2 = require("jinja2", "report", "the report")
    columns = [
        {
            "label": label,
            "about": about(subject.summary),
            "tone": subject.verdict.tone,
            "headline": headline(subject.verdict),
            "points": _points(subject),
            # The page may be passed on, so it names no folder.
            "cautions": [
                text.replace(str(subject.run.path), subject.run.path.name)
                for text in cautions(subject.verdict)
            ],
        }
        for subject, label in zip(subjects, _labels(subjects), strict=True)
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template, sheet = (
        files(__package__).joinpath(name).read_text("utf-8")
        for name in ("page.html.jinja", "page.css")
    )
    page: str = environment.from_string(template).render(
        columns=columns, sections=sections(subjects), sheet=sheet, version=__version__
    )
    return page


def _labels(subjects: Sequence[Subject]) -> list[str]:
    stems = [short(subject.run.path.stem, 60) for subject in subjects]
    seen = Counter(stems)
    return [f"{stem} ({k})" if seen[stem] > 1 else stem for k, stem in enumerate(stems, start=1)]


def _points(subject: Subject) -> list[Point]:
    grid = [Point(label, text) for label, text in operation(subject.summary)]
    return [*points(subject.verdict), *_attack(subject), *grid]


def _attack(subject: Subject) -> list[Point]:
    try:
        scores = {o: subject.attack(o).scores["reconstruction"] for o in subject.observers}
    except NothingToShowError:
        return []
    observer, best = min(scores.items(), key=lambda item: item[1]["rmse_mw"])
    error, blind = error_text(best), error_text(best, "blind_rmse_mw")
    how = "exactly" if error == "exact" else f"to {error} RMS"
    guess = "is exact" + " too" * (error == blind) if blind == "exact" else f"is off by {blind}"
    text = (
        f"the load of {customers([subject.customer])} is recovered {how} by the observer "
        f"“{short(observer, 30)}”; a blind guess {guess}, and the load's standard deviation is "
        f"{power(round(best['load_std_mw'], 12))}"
    )
    found = [Point("Attack", text, "bad" if error == "exact" != blind else "plain")]
    learner = subject.observers[-1]
    who = f"the observer “{short(learner, 30)}” of {customers([subject.customer])}"
    said = habit_verdict(habits(subject.attack(learner).scores), capital(who))
    return [Point("Detector", *said), *found] if said else found
