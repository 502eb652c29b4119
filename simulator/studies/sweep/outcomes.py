"""Running the points of a sweep that its folder does not hold yet."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from simulator.errors import InputError
from simulator.progress import bar
from simulator.scenario.study import Study
from simulator.studies.sweep.cluster import Cluster, LostPointError, local_cluster, remote_cluster
from simulator.studies.sweep.folder import Folder
from simulator.studies.sweep.grid import Grid, SweepPoint, file_name
from simulator.studies.sweep.worker import Score, scored


@dataclass(frozen=True)
class Scoring:
    function: Score  # must pickle, and give what JSON can hold
    description: str  # scores that were kept under another description are worked out again


@dataclass(frozen=True)
class PointResult:
    point: SweepPoint
    run: Path | None = None
    scores: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    skipped: bool = False  # an earlier sweep finished it
    lost: bool = False  # it failed because of a worker


def run_sweep(
    grid: Grid,
    folder: Folder,
    scoring: Scoring,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> list[PointResult]:
    """One outcome for each point, in the grid's order. The cluster starts only if it is needed."""
    outcomes: dict[tuple[int, int], PointResult] = {}
    with (
        bar("running the points", len(grid.points), show=progress) as advance,
        ExitStack() as stack,
    ):

        @cache
        def cluster() -> Cluster:
            if scheduler is not None:
                return stack.enter_context(remote_cluster(scheduler))
            size = min(workers or _cores(), len(grid.points) - len(outcomes))
            return stack.enter_context(local_cluster(size, folder.scratch))

        def record(outcome: PointResult) -> None:
            outcomes[outcome.point.setting, outcome.point.replicate] = outcome
            if outcome.error:
                logging.getLogger("simulator").warning("%s: %s", outcome.point, outcome.error)
            advance(len(outcomes))

        work, lost = _Work(grid, folder, scoring, cluster), []
        for outcome in work.outcomes(list(grid.points)):
            if outcome.lost:
                lost.append(outcome.point)
            else:
                record(outcome)
        # Each tries again alone, so that a point that kills workers takes no other with it.
        for point in lost:
            for outcome in work.outcomes([point]):
                record(outcome)
    return [outcomes[key] for key in sorted(outcomes)]


@dataclass(frozen=True)
class _Work:
    grid: Grid
    folder: Folder
    scoring: Scoring
    cluster: Callable[[], Cluster]

    def outcomes(self, points: list[SweepPoint]) -> Iterator[PointResult]:
        """As they finish. Only the inputs of one point a worker are in memory at a time."""
        running: dict[Any, tuple[SweepPoint, Path]] = {}
        for point in points:
            try:
                study = self.grid.study(point, self.folder.seed)
            except InputError as error:
                yield PointResult(point, error=str(error))
                continue
            run = self.folder.path / "runs" / file_name(point, study)
            if earlier := self._earlier(point, study, run):
                yield earlier
                continue
            while running and len(running) >= self.cluster().workers():
                yield from self._collect(running)
            running[self.cluster().submit(study, self.scoring.function)] = point, run
        while running:
            self.cluster().workers()  # notices a scheduler that has gone
            yield from self._collect(running)

    def _earlier(self, point: SweepPoint, study: Study, run: Path) -> PointResult | None:
        if not self.folder.holds(run, study):
            return None
        scores = self.folder.scores(run, self.scoring.description)
        if scores is None:
            scores, error = scored(run, self.scoring.function)
            if error:
                return PointResult(point, run, error=error)
            self.folder.keep_scores(run, self.scoring.description, scores)
        return PointResult(point, run, scores, skipped=True)

    def _collect(self, running: dict[Any, tuple[SweepPoint, Path]]) -> Iterator[PointResult]:
        cluster = self.cluster()
        for future in cluster.finished(list(running)):
            point, run = running.pop(future)
            try:
                receipt = cluster.receipt(future)
                if receipt.path:
                    self.folder.write(run, cluster.pieces(receipt))
            except LostPointError as error:
                yield PointResult(point, error=str(error), lost=True)
                continue
            if not receipt.error:
                self.folder.keep_scores(run, self.scoring.description, receipt.scores)
            yield PointResult(point, run if receipt.path else None, receipt.scores, receipt.error)


def _cores() -> int:
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)
