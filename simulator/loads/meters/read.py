"""Reading meter and price files from end to end, and finding all their faults in one go."""

import glob
import re
from collections.abc import Collection
from datetime import date
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import ValidationError

from simulator.errors import InputError
from simulator.files.faults import FixableError
from simulator.files.text import locate
from simulator.loads.axis import TimeAxis
from simulator.loads.meters.options import (
    FileOptions,
    Matching,
    MeterOptions,
    Names,
    PriceFile,
    Request,
    Within,
    as_tuple,
)
from simulator.loads.meters.readings import Prices, Readings

_Options = TypeVar("_Options", bound=FileOptions)
_MOST_FAULTS = 12


def find_files(folder: Path, written: Names) -> tuple[Path, ...]:
    """The files that a `file` key names.

    Parameters
    ----------
    folder : Path
        The folder that relative names start from.
    written : str or tuple of str
        Names, in which * stands for any text and ? for any one character.

    Returns
    -------
    tuple of Path
        Each file once, in the order written. The matches of a pattern are sorted.
    """
    paths: list[Path] = []
    for name in as_tuple(written):
        path = locate(folder, name)
        if path.exists() or not re.search(r"[*?\[]", name):
            paths.append(path)
            continue
        pattern = str(locate(Path(), name.replace("\\", "/")))
        found = sorted(glob.glob(pattern, root_dir=folder))  # noqa: PTH207 (it may be absolute)
        # Spreadsheet programs keep a lock file beside each open workbook.
        found = [match for match in found if not Path(match).name.startswith("~$")]
        if not found:
            raise InputError(f"No file matches {path}. Check the pattern and its folder.")
        paths += [folder / match for match in found]
    return tuple(dict.fromkeys(paths))


def read_meters(
    source: Any,
    options: MeterOptions,
    *,
    timezone: str,
    wanted: Collection[str],
    matching: Matching = "nodes",
    day: date = date(2016, 1, 1),
    within: Within = lambda own: None,
) -> Readings:
    """Read the one series that `options` select, or else a series for each `wanted` name.

    Parameters
    ----------
    source : Path, sequence of Path, pandas.DataFrame or pandas.Series
        The rows of several files are joined.
    options : MeterOptions
    timezone : str
        The scenario's. It applies to times with no offset, unless `options` has its own.
    wanted : collection of str
        The names to look for among the columns or the customers.
    matching : {"nodes", "assign", "order"}
        Whether `wanted` holds nodes or the names in `assign`. "order" reads every series.
    day : date
        The date of times that have none.
    within : callable
        Gives the run's axis from the file's own, or None. Gaps, blanks and duplicates outside
        the run are no fault, and the readings are then cut to it.

    Returns
    -------
    Readings
        Mean MW. Bad input raises InputError, with every fault that could be found.
    """
    asked = {"scenario_zone": timezone, "within": within, "wanted": tuple(wanted), "day": day}
    return _read(source, "The DataFrame", options, asked | {"matching": matching})


def read_prices(
    options: PriceFile,
    folder: Path,
    timezone: str,
    place: str,
    *,
    per: Literal["MWh", "kWh"] | None = None,
    run: TimeAxis | None = None,
) -> Prices:
    """Read one series of prices.

    Parameters
    ----------
    options : PriceFile
    folder : Path
        The folder that relative names start from.
    timezone : str
        The scenario's. It applies to times with no offset, unless `options` has its own.
    place : str
        The scenario's key, which names a Series or a DataFrame in messages.
    per : {"MWh", "kWh"}, optional
        The energy that a price is for, if nothing states it. By default that is refused.
    run : TimeAxis, optional
        The prices must cover it. Those that are missing outside it are no fault.

    Returns
    -------
    Prices
        Per MWh, on the files' own axis. Bad input raises InputError.
    """
    source = options.data if options.file is None else find_files(folder, options.file)
    asked = {"scenario_zone": timezone, "within": lambda own: run, "prices": True, "per": per}
    found = _read(source, f"The data of {place}", options, asked)
    if run:
        found.require_cover(run)
    per_mwh = found.power[:, 0]
    return Prices(found.axis, per_mwh, found.currency, found.notes, found.source, found.files)


def _read(source: Any, data_label: str, options: FileOptions, asked: dict[str, Any]) -> Readings:
    """After a fault that a key settles, start again with that key, to find the next fault."""
    from simulator.loads.meters.collect import read_request  # pandas is slow to import

    faults: list[str] = []
    trial: FileOptions | None = options
    while trial is not None and len(faults) < _MOST_FAULTS:
        keys = {key: value for key, value in trial if key in MeterOptions.model_fields}
        try:
            found = read_request(source, data_label, Request.model_construct(**keys, **asked))
        except InputError as error:
            faults.append(str(error))
            trial = _with_fix(trial, error.keys) if isinstance(error, FixableError) else None
        else:
            if not faults:
                return found
            break
    faults = list(dict.fromkeys(faults))
    if len(faults) == 1:
        raise InputError(faults[0])
    lines = "".join(f"\n    {number}. {text}" for number, text in enumerate(faults, 1))
    raise InputError(f"{len(faults)} faults, each found with those above it settled:{lines}")


def _with_fix(options: _Options, fix: dict[str, Any]) -> _Options | None:
    """The options with the keys of a fix, or None if those are not allowed or change nothing."""
    keys = {key: getattr(options, key) for key in options.model_fields_set} | fix
    if "where" in fix:
        keys["where"] = (options.where or {}) | fix["where"]
    try:
        fixed = type(options)(**keys)
    except ValidationError:
        return None
    return fixed if any(getattr(fixed, key) != getattr(options, key) for key in fix) else None
