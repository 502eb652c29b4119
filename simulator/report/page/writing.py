"""One self-contained HTML page for one run, or for several side by side."""

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import Any

from simulator._version import __version__
from simulator.errors import InputError, plural, require
from simulator.findings.subject import DEFAULT_OBSERVERS, NothingToShowError, Subject
from simulator.loads.axis import duration_text
from simulator.report.page.sections import sections
from simulator.report.page.verdict import Point, verdict
from simulator.report.plots.attacks import error_text
from simulator.report.style import short
from simulator.report.text import money
from simulator.store.derived_files import check_target, write_files
from simulator.store.reader import Run, RunSource, opened

MAX_RUNS, MAX_OBSERVERS = 12, 8


def write_report(
    runs: RunSource | Sequence[RunSource],
    output: str | os.PathLike[str] | None = None,
    *,
    customer: str | None = None,
    observers: Sequence[str] = DEFAULT_OBSERVERS,
    force: bool = False,
) -> dict[str, Any]:
    """Write the page, by default beside the first run. The result is what `--json` prints.

    The plots follow `customer`, by default the worst protected, as each of `observers` sees them.
    The verdict is about all customers and all named observers, whatever is chosen here.
    """
    sources = [runs] if isinstance(runs, Run | str | os.PathLike) else list(runs)
    specs = list(dict.fromkeys([observers] if isinstance(observers, str) else observers))
    if not 1 <= len(sources) <= MAX_RUNS:
        raise InputError(f"a report takes 1 to {MAX_RUNS} runs, not {len(sources)}.")
    if not 1 <= len(specs) <= MAX_OBSERVERS:
        raise InputError(f"a report takes 1 to {MAX_OBSERVERS} observers, not {len(specs)}.")
    require("matplotlib.figure", "report", "the report")
    jinja2 = require("jinja2", "report", "the report")
    with ExitStack() as stack:
        ready = [stack.enter_context(opened(source)) for source in sources]
        path = _target(ready, output)
        check_target(path, force)
        subjects = _subjects(ready, customer, specs)
        verdicts = [verdict(subject) for subject in subjects]
        columns = [
            {
                "label": label,
                "about": _about(subject),
                "verdict": judged,
                "outcome": _outcome(subject),
            }
            for subject, judged, label in zip(subjects, verdicts, _labels(ready), strict=True)
        ]
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        template, sheet = (
            files(__package__).joinpath(name).read_text("utf-8")
            for name in ("page.html.jinja", "page.css")
        )
        page = environment.from_string(template).render(
            columns=columns, sections=sections(subjects), sheet=sheet, version=__version__
        )
    write_files({path: (data := page.encode("utf-8", "replace"))}, force)
    return {
        "output": str(path),
        "bytes": len(data),
        "runs": [
            {"path": str(s.run.path), "customer": s.customer, "verdict": judged.headline}
            for s, judged in zip(subjects, verdicts, strict=True)
        ],
    }


def _target(runs: list[Run], output: str | os.PathLike[str] | None) -> Path:
    first = runs[0].path
    more = f"-and-{len(runs) - 1}-more" * (len(runs) > 1)
    path = first.with_name(f"{first.stem}{more}.html") if output is None else Path(output)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} does not end in .html. Give -o the name of a page.")
    return path


def _subjects(runs: list[Run], customer: str | None, observers: list[str]) -> list[Subject]:
    """Unless one is chosen, the runs follow the same customer wherever they all can."""
    subjects = [Subject(r, None if customer is None else str(customer), observers) for r in runs]
    leader = next((subject for subject in subjects if subject.protected), subjects[0])
    for subject in subjects:
        if leader.customer in (subject.protected or subject.run.lines):
            subject.chosen = leader.customer
    return subjects


def _labels(runs: list[Run]) -> list[str]:
    """File names, with no folders, since the page may be passed on."""
    stems = [short(run.path.stem, 60) for run in runs]
    seen = Counter(stems)
    return [f"{stem} ({k})" if seen[stem] > 1 else stem for k, stem in enumerate(stems, start=1)]


def _about(subject: Subject) -> str:
    run = subject.run
    return (
        f"{subject.kind} on {short(run.feeder.name, 40)}, {plural(len(run.nodes), 'node')}, "
        f"{plural(run.steps, 'step')} of {duration_text(run.axis.step_seconds)}"
    )


def _outcome(subject: Subject) -> list[Point]:
    """What the attacks and the grid made of the run, to stand under the verdict."""
    if not subject.run.steps:
        return []
    points, summary = [], subject.summary
    try:
        scores = {o: subject.attack(o).scores["reconstruction"] for o in subject.observers}
    except NothingToShowError:
        pass
    else:
        observer, best = min(scores.items(), key=lambda item: item[1]["rmse_mw"])
        spread = round(best["load_std_mw"], 12)
        load = f"The load of customer {short(subject.customer, 30)}"
        error, blind = error_text(best), error_text(best, "blind_rmse_mw")
        how = "exactly" if error == "exact" else f"to {error} RMS"
        guess = "is exact" + " too" * (error == blind) if blind == "exact" else f"is off by {blind}"
        text = f"{load} is recovered {how} by the observer “{short(observer, 30)}”. "
        tone = "bad" if error == "exact" != blind else ""
        text += f"A blind guess {guess}; the load's standard deviation is {spread:.3g} MW."
        points.append(Point("Attack", text, tone))
    cost, plain = summary["cost"], summary["nonprivate_cost"]
    share = f" ({(cost - plain) / abs(plain):+.1%})" if plain else ""
    text = (
        f"{money(cost)}/h against {money(plain)}/h without privacy{share}. Limits are broken in "
        f"{summary['violating_steps']:,} of {plural(subject.run.steps, 'step')}"
    )
    if ac := summary["ac"]:
        text += f", and in AC only in {ac['steps_broken_in_ac_only']:,}"
        text += f"; {ac['diverged_steps']:,} have no AC solution" * bool(ac["diverged_steps"])
    return [*points, Point("Cost", f"{text}.")]
