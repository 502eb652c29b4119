"""A whole run: claim the file, simulate with checkpoints, and assemble the result."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from simulator.engine.dispatcher import Dispatcher
from simulator.engine.loop import Loop
from simulator.engine.neighbours import measure_exposure
from simulator.engine.simulation import Callback, Process
from simulator.errors import InputError, require
from simulator.scenario.document import ScenarioSource, read_document
from simulator.scenario.study import Study, build_study
from simulator.store.checkpoints import Checkpoints
from simulator.store.header import header_image
from simulator.store.keeping import kept_paths
from simulator.store.reader import Run, open_run
from simulator.store.writer import claim


def run(
    scenario: ScenarioSource,
    output: str | os.PathLike[str] | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
    resume: bool = False,
    processes: Sequence[Process] = (),
    on_release: Callback | None = None,
    progress: bool | None = None,
) -> Run:
    """Run a scenario (a file, a bundled name or a dict) and open the result.

    `output` defaults to outputs/NAME.h5. Each of `processes` is a generator function that takes
    the `Simulation`; `on_release` is called with each `Step`. The progress bar shows on a
    terminal unless `progress` says otherwise.
    """
    document = read_document(scenario, overrides)
    path = Path(output) if output is not None else Path("outputs", f"{document.name}.h5")
    callbacks = [on_release] if on_release else []
    if resume and (processes or callbacks):
        raise InputError("cannot resume with processes or callbacks, whose state is not saved.")
    write_run(
        lambda seed: build_study(document, seed),
        path,
        force,
        resume,
        processes,
        callbacks,
        progress,
    )
    return open_run(path)


def write_run(
    study_for: Callable[[int | None], Study],
    path: Path,
    force: bool = False,
    resume: bool = False,
    processes: Sequence[Process] = (),
    callbacks: Sequence[Callback] = (),
    progress: bool | None = False,
) -> None:
    """`study_for` is given the seed of the run that is resumed, or None."""
    with claim(path, force, resume) as (checkpoints, earlier):
        study = study_for(earlier.seed if earlier else None)
        if earlier and (obstacle := earlier.obstacle(study.fingerprint)):
            if not force:
                raise InputError(obstacle)
            study, earlier = study_for(None), None
        if earlier and earlier.finished:
            return
        _check_runnable(study, path)
        checkpoints.kept = kept_series(study)
        fresh = earlier is None or not checkpoints.saved()
        # One thread: the matrices are small, and sums then round the same way on any machine.
        with threadpool_limits(1):
            _simulate(study, checkpoints, fresh, processes, callbacks, progress)
        checkpoints.assemble(path, complete=True)
        checkpoints.clear()


def kept_series(study: Study) -> frozenset[str]:
    with study.blamed():
        return kept_paths(study.scenario.run.keep, study.scenario.run.ac)


def _check_runnable(study: Study, path: Path) -> None:
    if study.scenario.mechanism.balance == "published":
        raise InputError(
            f'{study.origin}: mechanism.balance = "published" does not conserve power, so only '
            "`solve` and `reproduce` take it. Remove the key."
        )
    if study.scenario.run.ac and not study.feeder.network:
        require("power_grid_model", "ac", "run.ac")
    if path.exists() and any(path.samefile(file) for file in study.files if file.exists()):
        raise InputError(f"{path} is one of the scenario's inputs. Choose another file with -o.")


def _simulate(
    study: Study,
    checkpoints: Checkpoints,
    fresh: bool,
    processes: Sequence[Process],
    callbacks: Sequence[Callback],
    progress: bool | None,
) -> None:
    dispatcher = Dispatcher(study, study.mechanism())
    done = 0 if fresh else sum(stretch.steps for stretch in checkpoints.saved())
    hidden = None if progress is None else not progress
    with tqdm(
        total=study.axis.steps, initial=done, unit="step", disable=hidden, leave=False
    ) as bar:
        if fresh:
            measured = measure_exposure(study, dispatcher, hidden)
            checkpoints.begin(header_image(study, measured, bool(processes or callbacks)))

        def advance(step: float) -> None:
            if step > bar.n:
                bar.update(step - bar.n)

        Loop(study, dispatcher, checkpoints, callbacks, advance).run(processes)
