"""Export what an observer sees, to hand to a red team, or a run's full tables."""

import logging
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from simulator.accounting.run import Run, RunSource, opened
from simulator.accounting.spending import TYPED_SEED
from simulator.adversary.exports.formats import WRITERS, Contents, ExportTable
from simulator.adversary.observers import PRICE, QUANTITIES, Observer, resolve_observer
from simulator.adversary.sensing import PRICE_SERIES, read_batches, stored_states
from simulator.errors import InputError, Option, listing, suggest
from simulator.store.derived_files import check_target, writing
from simulator.store.keeping import matching
from simulator.store.labels import in_currency, scale_of
from simulator.store.layout import SERIES

_OBSERVER, _TABLES = Option("--observer", "`observer`"), Option("--table", "`tables`")
_OF_AN_OBSERVER = Option("--customer, --ac, --seed", "`customer`, `ac`, `seed`")


def export(
    run: RunSource,
    output: str | os.PathLike[str],
    observer: str | Sequence[str] | None = None,
    customer: str | None = None,
    *,
    tables: str | Sequence[str] = (),
    power_noise: float = 0.0,
    voltage_noise: float = 0.0,
    ac: bool = False,
    seed: int | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Write an observer's readings and nothing else, or else `tables`, secrets and all.

    Parameters
    ----------
    run : Run or path
    output : path
        Its ending gives the format: ".csv", ".parquet", ".h5" or ".hdf5".
    observer : str or sequence of str, optional
        A named observer such as "own-meter", or sensors such as "flow_p:7,voltage:8".
    customer : str, optional
        Whom an observer such as "own-meter" watches.
    tables : str or sequence of str
        In place of an observer: series or groups of the run file, or "all".
    power_noise : float
        The standard deviation of each flow sensor's error, in MW or Mvar.
    voltage_noise : float
        That of each voltage sensor's error, in per unit.
    ac : bool
        Read the run's AC flows and voltages.
    seed : int, optional
        The seed of the sensors' errors. Whoever knows it can remove them, so by default it is
        fresh and is not recorded.
    force : bool
        Replace `output` if it exists.

    Returns
    -------
    dict
        What ``dpopf export --json`` prints: `output`, the numbers of `steps` and `columns`, the
        names of the `tables`, and `readings_only`.
    """
    path, wanted = Path(output), [tables] if isinstance(tables, str) else list(tables)
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"{path}: the ending gives the format; use one of {', '.join(WRITERS)}.")
    if (observer is None) == (not wanted):
        raise InputError(
            f"give either {_OBSERVER}, for readings that can be handed on, or {_TABLES}, for the "
            "run's own tables."
        )
    if wanted and (customer is not None or power_noise or voltage_noise or ac or seed is not None):
        raise InputError(
            f"{_OF_AN_OBSERVER} and sensor noise describe an observer; leave them out with "
            f"{_TABLES}. The AC series are in the table 'ac'."
        )
    with opened(run) as source:
        check_target(path, force)
        if observer is None:
            contents = _tables(source, wanted)
        else:
            sensors = resolve_observer(
                observer, source.feeder, customer, power_noise, voltage_noise
            )
            contents = _readings(
                source, sensors, ac, secrets.randbits(128) if seed is None else seed
            )
        with writing(path, force) as sink:
            WRITERS[path.suffix.lower()](sink, contents)
        if source.typed_seed:
            logging.getLogger("simulator").warning("%s: %s", source.path, TYPED_SEED)
    return {
        "output": str(path),
        "steps": len(contents.seconds),
        "columns": len(contents.columns),
        "tables": [table.name for table in contents.tables],
        "readings_only": observer is not None,
    }


def _readings(run: Run, observer: Observer, ac: bool, seed: int) -> Contents:
    tables, groups, names = [], [], observer.places(run.feeder)
    paths = {quantity: f"observed/{quantity}" for quantity in QUANTITIES} | {PRICE: PRICE_SERIES}
    for quantity, path in paths.items():
        columns = [k for k, sensor in enumerate(observer.sensors) if sensor[0] == quantity]
        if columns:
            places = tuple(names[k] for k in columns)
            tables.append(
                ExportTable(quantity, in_currency(SERIES[path].units, run.hdf5), "float64", places)
            )
            groups.append(columns)
    readings = read_batches(run, observer, stored_states(run, observer, ac), seed)
    batches = ([batch[:, columns] for columns in groups] for batch in readings)
    return Contents(run.axis.seconds(0, run.steps), tables, batches)


def _tables(run: Run, wanted: list[str]) -> Contents:
    held = [path for path in SERIES if path in run]
    paths: list[str] = []
    for name in (name.strip("/") for name in wanted):
        if not (found := matching(name, held)):
            run.require(name)
            groups = list(dict.fromkeys(path.partition("/")[0] for path in held))
            raise InputError(
                f"{run.path} has no table {name!r}.{suggest(name, [*groups, *held])} Choose from "
                f"all, {', '.join(groups)}, or one series: {listing(held, 40)}."
            )
        paths += found
    paths, tables = list(dict.fromkeys(paths)), []
    for path in paths:
        series = SERIES[path]
        scale = scale_of(run.hdf5, series.columns) if series.columns else None
        places = None if scale is None else tuple(scale.asstr()[()])
        units = in_currency(series.units, run.hdf5)
        tables.append(ExportTable(path.replace("/", "_"), units, series.dtype, places))
    batches = ([run.array(path, *steps) for path in paths] for steps in run.blocks())
    return Contents(run.axis.seconds(0, run.steps), tables, batches)
