"""Export what an observer sees, to hand to a red team, or a run's full tables."""

import logging
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from simulator.accounting.run import Run, RunSource, opened
from simulator.accounting.spending import TYPED_SEED
from simulator.adversary.exports.formats import WRITERS, Contents, Table
from simulator.adversary.observers import QUANTITIES, Observer, resolve_observer
from simulator.adversary.sensing import read_blocks, stored_states
from simulator.errors import InputError, listing, suggest
from simulator.store.derived_files import check_target, writing
from simulator.store.keeping import matching
from simulator.store.labels import scale_of
from simulator.store.layout import SERIES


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

    The ending of `output` gives the format. `tables` are series or groups of the run file, or
    "all". Sensor noise is fresh and unrecorded unless `seed` is given, since whoever knows its
    seed can remove it. The result is what `dpopf export --json` prints.
    """
    path, wanted = Path(output), [tables] if isinstance(tables, str) else list(tables)
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"{path}: the ending gives the format; use one of {', '.join(WRITERS)}.")
    if (observer is None) != bool(wanted):
        raise InputError(
            "give either --observer, for readings that can be handed on, or --table, for the "
            "run's own tables."
        )
    if wanted and (customer is not None or power_noise or voltage_noise or ac or seed is not None):
        raise InputError(
            "--customer, --ac, --seed and sensor noise describe an observer; leave them out with "
            "--table. The AC series are --table ac."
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
    for quantity in QUANTITIES:
        columns = [k for k, sensor in enumerate(observer.sensors) if sensor[0] == quantity]
        if columns:
            places = tuple(names[k] for k in columns)
            tables.append(Table(quantity, SERIES[f"observed/{quantity}"].units, "float64", places))
            groups.append(columns)
    readings = read_blocks(run, observer, stored_states(run, ac), seed)
    blocks = ([block[:, columns] for columns in groups] for block in readings)
    return Contents(run.axis.seconds(0, run.steps), tables, blocks)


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
        tables.append(Table(path.replace("/", "_"), series.units, series.dtype, places))
    blocks = ([run.array(path, *span) for path in paths] for span in run.blocks())
    return Contents(run.axis.seconds(0, run.steps), tables, blocks)
