"""One self-contained HTML page for one run, or for several side by side."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simulator.accounting.run import Run, RunSource, opened
from simulator.errors import OUTPUT, InputError, require
from simulator.findings.reported_run import DEFAULT_OBSERVERS, ReportedRun
from simulator.findings.verdict import Verdict
from simulator.report.page.rendering import render
from simulator.report.verdict_text import headline
from simulator.store.derived_files import check_target, write_files

MAX_RUNS, MAX_OBSERVERS = 12, 8


@dataclass(frozen=True)
class Page:
    path: Path
    size: int  # bytes
    verdicts: tuple[Verdict, ...]
    customers: tuple[str, ...]  # whom each run's plots follow

    def as_dict(self) -> dict[str, Any]:
        runs = [
            {"path": verdict.statement.runs[0], "customer": name, "verdict": headline(verdict)}
            for verdict, name in zip(self.verdicts, self.customers, strict=True)
        ]
        return {"output": str(self.path), "bytes": self.size, "runs": runs}


def write_report(
    runs: RunSource | Sequence[RunSource],
    output: str | os.PathLike[str] | None = None,
    *,
    customer: str | None = None,
    observers: Sequence[str] = DEFAULT_OBSERVERS,
    force: bool = False,
) -> dict[str, Any]:
    """Write one self-contained HTML page for a run, or for up to 12 side by side.

    The verdict is about all customers and all named observers, whatever is chosen here. The page
    shows true loads, so keep it as secret as the runs.

    Parameters
    ----------
    runs : Run or path, or a sequence of them
    output : str or path-like, optional
        A name that ends in .html. The default is beside the first run.
    customer : str, optional
        Whom the plots and attacks follow. The default is the worst protected.
    observers : sequence of str
        Up to eight observers who attack, by name or as sensors such as "flow_p:7,voltage:8".
    force : bool
        Replace an earlier page.

    Returns
    -------
    dict
        What ``dpopf report --json`` prints: the ``output``, its ``bytes``, and for each of the
        ``runs`` its ``path``, ``customer`` and ``verdict``.
    """
    return write_page(runs, output, customer, observers, force).as_dict()


def write_page(
    runs: RunSource | Sequence[RunSource],
    output: str | os.PathLike[str] | None,
    customer: str | None,
    observers: Sequence[str],
    force: bool,
) -> Page:
    sources = [runs] if isinstance(runs, Run | str | os.PathLike) else list(runs)
    specs = list(dict.fromkeys([observers] if isinstance(observers, str) else observers))
    if not 1 <= len(sources) <= MAX_RUNS:
        raise InputError(f"a report takes 1 to {MAX_RUNS} runs, not {len(sources)}.")
    if not 1 <= len(specs) <= MAX_OBSERVERS:
        raise InputError(f"a report takes 1 to {MAX_OBSERVERS} observers, not {len(specs)}.")
    require("matplotlib.figure", "report", "the report")
    require("jinja2", "report", "the report")
    with ExitStack() as stack:
        ready = [stack.enter_context(opened(source)) for source in sources]
        path = _target(ready, output)
        check_target(path, force)
        reports = _reported_runs(ready, customer, specs)
        data = render(reports).encode("utf-8", "replace")
        followed = tuple(reported.customer for reported in reports)
    write_files({path: data}, force)
    return Page(path, len(data), tuple(reported.verdict for reported in reports), followed)


def _target(runs: list[Run], output: str | os.PathLike[str] | None) -> Path:
    first = runs[0].path
    more = f"-and-{len(runs) - 1}-more" if len(runs) > 1 else ""
    path = first.with_name(f"{first.stem}{more}.html") if output is None else Path(output)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} does not end in .html. Give {OUTPUT} the name of a page.")
    return path


def _reported_runs(
    runs: list[Run], customer: str | None, observers: list[str]
) -> list[ReportedRun]:
    """Unless one is chosen, runs on one feeder follow the same customer where they can."""
    reports = [
        ReportedRun(r, None if customer is None else str(customer), observers, on_page=True)
        for r in runs
    ]
    leader = next((reported for reported in reports if reported.run.kind.guarantee), reports[0])
    for reported in reports:
        if reported.run.nodes == leader.run.nodes and leader.customer in reported.candidates:
            reported.chosen = leader.customer
    return reports
