"""The page as HTML."""

from collections import Counter
from collections.abc import Sequence
from importlib.resources import files

from simulator._version import __version__
from simulator.errors import require
from simulator.findings.reported_run import NothingToShowError, ReportedRun
from simulator.report.attack_text import error_text
from simulator.report.document import Remark
from simulator.report.habit_text import habit_verdict, habits
from simulator.report.page.sections import sections
from simulator.report.summary_text import about, grid_cautions, operation
from simulator.report.verdict_text import cautions, headline, remarks
from simulator.report.words import capital, customers, power, short


def render(reports: Sequence[ReportedRun]) -> str:
    jinja2 = require("jinja2", "report", "the report")
    columns = [
        {
            "label": label,
            "about": about(reported.summary),
            "tone": reported.verdict.tone,
            "headline": headline(reported.verdict),
            "remarks": _remarks(reported),
            # The page may be passed on, so it names no folder.
            "cautions": [
                text.replace(str(reported.run.path), reported.run.path.name)
                for text in (*cautions(reported.verdict), *grid_cautions(reported.summary))
            ],
        }
        for reported, label in zip(reports, _labels(reports), strict=True)
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template, sheet = (
        files(__package__).joinpath(name).read_text("utf-8")
        for name in ("page.html.jinja", "page.css")
    )
    page: str = environment.from_string(template).render(
        columns=columns, sections=sections(reports), sheet=sheet, version=__version__
    )
    return page


def _labels(reports: Sequence[ReportedRun]) -> list[str]:
    stems = [short(reported.run.path.stem, 60) for reported in reports]
    seen = Counter(stems)
    return [f"{stem} ({k})" if seen[stem] > 1 else stem for k, stem in enumerate(stems, start=1)]


def _remarks(reported: ReportedRun) -> list[Remark]:
    grid = [Remark(label, text) for label, text in operation(reported.summary)]
    return [*remarks(reported.verdict), *_attack(reported), *grid]


def _attack(reported: ReportedRun) -> list[Remark]:
    try:
        scores = {o: reported.attack(o).scores["reconstruction"] for o in reported.observers}
    except NothingToShowError:
        return []
    observer, best = min(scores.items(), key=lambda item: item[1]["rmse_mw"])
    error, blind = error_text(best), error_text(best, "blind_rmse_mw")
    how = "exactly" if error == "exact" else f"to {error} RMS"
    guess = f"is off by {blind}"
    if blind == "exact":
        guess = "is exact too" if error == "exact" else "is exact"
    text = (
        f"the load of {customers([reported.customer])} is recovered {how} by the observer "
        f"“{short(observer, 30)}”; a blind guess {guess}, and the load's standard deviation is "
        f"{power(round(best['load_std_mw'], 12))}"
    )
    found = [Remark("Attack", text, "bad" if error == "exact" != blind else "plain")]
    learner = reported.observers[-1]
    who = f"the observer “{short(learner, 30)}” of {customers([reported.customer])}"
    said = habit_verdict(habits(reported.attack(learner).scores), capital(who))
    return [Remark("Detector", *said), *found] if said else found
