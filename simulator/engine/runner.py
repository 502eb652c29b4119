"""A whole run: claim the file, simulate with checkpoints, and assemble the result."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from simulator.accounting.run import Run, open_run
from simulator.engine.loop import Loop
from simulator.engine.neighbours import measure_exposure
from simulator.engine.pipeline import Pipeline
from simulator.engine.simulation import Callback, Process
from simulator.errors import OUTPUT, InputError, require
from simulator.progress import bar
from simulator.scenario.document import ScenarioSource, read_document
from simulator.scenario.study import Study, build_study
from simulator.solving.second_core import second_core
from simulator.store.checkpoints import Checkpoints
from simulator.store.header import header_image
from simulator.store.keeping import kept_paths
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
    """Run a scenario, write its run file, and open it.

    Parameters
    ----------
    scenario : str, path-like or dict
        A TOML file, the name of a bundled scenario, or the same keys as a dict.
    output : str or path-like, optional
        The HDF5 file to write. The default is ``outputs/NAME.h5``.
    overrides : dict, optional
        Values for dotted keys, such as ``{"privacy.epsilon": 0.5}``. None removes a key.
    force : bool
        Replace a file that is already there.
    resume : bool
        Carry on from the last checkpoint of an unfinished run, or keep a finished one. It is
        refused if the scenario, an input or a function of your own has changed.
    processes : sequence of generator functions
        SimPy processes that steer the run. Each takes the `Simulation`.
    on_release : callable, optional
        Called with each `Step`.
    progress : bool, optional
        Whether to show a progress bar. By default it shows on a terminal.

    Returns
    -------
    Run
        The open run file. Close it, or use it in a ``with`` block.

    Raises
    ------
    InputError
        For bad input. The message names the place, the cause and the fix.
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
        checkpoints.kept, checkpoints.progress = kept_series(study), progress
        fresh = earlier is None or not checkpoints.saved()
        # One thread: the matrices are small, and sums then round the same way on any machine.
        with threadpool_limits(1), second_core(study.axis.steps):
            _simulate(study, checkpoints, fresh, processes, callbacks, progress)
        checkpoints.clear()


def kept_series(study: Study) -> frozenset[str]:
    with study.named_in_errors():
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
        raise InputError(
            f"{path} is one of the scenario's inputs. Choose another file with {OUTPUT}."
        )


def _simulate(
    study: Study,
    checkpoints: Checkpoints,
    fresh: bool,
    processes: Sequence[Process],
    callbacks: Sequence[Callback],
    progress: bool | None,
) -> None:
    pipeline = Pipeline(study)
    if fresh:
        measured = measure_exposure(study, pipeline.dispatch, progress)
        checkpoints.begin(header_image(study, measured, bool(processes or callbacks)))
    done = checkpoints.steps
    with checkpoints.drafting(study.axis.steps):
        with bar("simulating", study.axis.steps, done, progress) as advance:
            Loop(pipeline, checkpoints, callbacks, advance).run(processes)
        checkpoints.assemble()
