"""A whole sweep: run the grid, and write its table and its plot."""

import json
import logging
import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from simulator.adversary.observers import resolve_observer
from simulator.errors import InputError, Option, require
from simulator.loads.axis import span_steps
from simulator.report import style
from simulator.report.repeated_warnings import each_warning_once
from simulator.scenario.document import ScenarioSource
from simulator.scenario.study import Study
from simulator.studies.sweep.cluster import SCHEDULER
from simulator.studies.sweep.folder import claim_folder
from simulator.studies.sweep.grid import REPLICATES, build_grid, count_of
from simulator.studies.sweep.outcomes import Scoring, run_sweep
from simulator.studies.sweep.plot import sweep_figure
from simulator.studies.sweep.scores import default_target, score_run
from simulator.studies.sweep.table import PLOT, TABLE, sweep_csv, sweep_frame

_WORKERS, _WINDOW = Option("--workers", "`workers`"), Option("--window", "`window`")
_CUSTOMER = Option("--customer", "`customer`")


def sweep(
    scenario: ScenarioSource,
    output: str | os.PathLike[str],
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    replicates: int | None = None,
    seeds: Iterable[int] | None = None,
    overrides: Mapping[str, Any] | None = None,
    observer: str = "own-flow",
    customer: str | None = None,
    window: int | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run a scenario at every combination of some settings, in parallel.

    Workers import your script, so call this under ``if __name__ == "__main__":``.

    Parameters
    ----------
    scenario : str, path or dict
        As for `simulator.run`.
    output : str or path-like
        The folder for sweep.csv, sweep.png and the run files. Points that it holds are skipped.
    vary : dict, optional
        The values of each scenario key, as in ``{"privacy.epsilon": [0.5, 1]}``.
    replicates : int, optional
        How often to run each setting, with the same loads and independent noise.
    seeds : iterable of int, optional
        Instead, run each setting with each of these as the scenario's seed.
    overrides : dict, optional
        Values for keys that are not varied.
    observer : str
        Who attacks, and against whom the guarantee is stated.
    customer : str, optional
        Who is attacked. The default is the protected customer with the largest load.
    window : int or str, optional
        State privacy over any so many steps, or a duration such as "1d", and not the whole run.
    workers : int, optional
        The number of local processes. The default is one for each core.
    scheduler : str, optional
        The address of a Dask cluster to use instead.
    progress : bool, optional
        Whether to show a progress bar. The default is only on a terminal.

    Returns
    -------
    pandas.DataFrame
        A row for each point, with the columns that docs/sweeps.md lists. A point that fails has
        the ``status`` "failed", and its ``note`` says why.
    """
    require("distributed", "sweep", "a sweep")
    require("matplotlib", "sweep", "a sweep's plot")
    if workers is not None and scheduler is not None:
        raise InputError(f"{_WORKERS} starts local processes. With {SCHEDULER}, leave it out.")
    workers = None if workers is None else count_of(_WORKERS, workers)
    grid = build_grid(scenario, overrides or {}, {} if vary is None else vary, replicates, seeds)
    customer = None if customer is None else str(customer)
    options: dict[str, Any] = {"observer": observer, "customer": customer, "window": window}
    with each_warning_once():
        _check_scoring(grid.first_study(), **options)
        if seeds is not None and grid.points[-1].setting > 1:
            logging.getLogger("simulator").warning(
                "points with the same seed share noise, which comparing their runs can cancel. "
                "Each guarantee holds only if no other of them is released; %s avoids it.",
                REPLICATES,
            )
        scoring = Scoring(partial(score_run, **options), json.dumps(options))
        with claim_folder(Path(output)) as folder:
            outcomes = run_sweep(grid, folder, scoring, workers, scheduler, progress)
            frame = sweep_frame(outcomes, folder.path)
            folder.write(folder.path / TABLE, [sweep_csv(frame)])
            folder.write(folder.path / PLOT, [style.png(sweep_figure(frame))])
    return frame


def _check_scoring(
    study: Study, observer: str, customer: str | None, window: int | str | None
) -> None:
    """Refuse before the first run what would fail after each."""
    if not isinstance(observer, str) or not isinstance(window, int | str | None):
        raise InputError("give `observer` as text, and `window` as steps or a duration.")
    with study.named_in_errors():
        if customer is None:
            customer = default_target(study.feeder, study.customer_names)
        study.feeder.index(customer, str(_CUSTOMER))
        resolve_observer(observer, study.feeder, customer)
        try:
            span_steps(1 if window is None else window, study.axis.step_seconds)
        except ValueError as error:
            raise InputError(f"{_WINDOW}: {error}.") from None
