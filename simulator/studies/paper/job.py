"""The paper's tables and figures, from one call."""

import os
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from simulator.errors import OUTPUT, InputError, require
from simulator.grid.feeder import Feeder
from simulator.grid.readers import FeederOptions, read_feeder
from simulator.progress import shown
from simulator.report import style
from simulator.store.derived_files import write_files
from simulator.studies.paper import experiments, figures
from simulator.studies.paper.printed import is_published, printed_tables
from simulator.studies.paper.text import FEEDER, other_feeder_notes, published_notes

MAX_NODES = 70  # the variance-aware programs put a cone on every line


def reproduce(
    feeder: str | os.PathLike[str] = "radial15",
    output: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
) -> dict[str, Any]:
    """Compute Tables I to III, and draw Figures 3 to 5 of Dvorkin et al.

    Parameters
    ----------
    feeder : str or path, default "radial15"
        Anything that `feeder.source` takes, of up to 70 nodes. The authors' `feeder15` folder is
        recognised by its data, and its results are set beside the paper's.
    output : str or path, optional
        The folder for the figures; by default `outputs/paper-FEEDER`.
    force : bool, default False
        Replace figures that are there and differ.

    Returns
    -------
    dict
        What `dpopf reproduce --json` prints. `tables[number][source][row]` holds the results:
        `number` is "I", "II" or "III", and `source` is "conserving" or, for the authors' feeder,
        also "paper" or "published". Costs are in $/h, flows in MW and voltages in pu. `sigma_mw`
        has each customer's σ, and `figures` each picture's path by its number; none is drawn
        without matplotlib. The other keys are `feeder`, `published_feeder` and `notes`.

    Raises
    ------
    InputError
        If the feeder cannot be read, is too large or cannot carry the paper's noise, or if a
        figure would replace another file.
    """
    grid = _read(os.fspath(feeder))
    folder = Path("outputs", f"paper-{Path(grid.name).name}") if output is None else Path(output)
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give {OUTPUT} a folder for the figures.")
    published = is_published(grid)
    balances = ("published", "conserving") if published else ("conserving",)
    sources = {"paper": printed_tables()} if published else {}
    with threadpool_limits(1):
        try:
            sources |= {balance: experiments.tables(grid, balance) for balance in balances}
        except InputError as error:
            cause = str(error).removeprefix("the scenario: ")
            raise InputError(
                f"{feeder} cannot carry the paper's setting, which protects every customer at 10% "
                f"of their load: {cause} `reproduce` takes the feeder as it is; to change it, "
                "write a scenario and use `dpopf solve`."
            ) from None
        pictures, missing = _pictures(grid, balances)
    paths = {number: folder / f"figure-{number}.png" for number in pictures}
    write_files({paths[number]: image for number, image in pictures.items()}, force)
    tables = {n: {name: found[n] for name, found in sources.items()} for n in ("I", "II", "III")}
    notes = published_notes(tables) if published else other_feeder_notes(grid, tables)
    return {
        "feeder": grid.name,
        "published_feeder": published,
        "sigma_mw": experiments.sigma(grid),
        "tables": tables,
        "notes": notes + missing,
        "figures": {number: str(path) for number, path in paths.items()},
    }


def _read(source: str) -> Feeder:
    if not source.strip():
        raise InputError(f"{FEEDER} is empty. Give a folder or a file, or leave it out.")
    feeder = read_feeder(FeederOptions(source=source), Path())
    if len(feeder.nodes) > MAX_NODES:
        raise InputError(
            f"{source} has {len(feeder.nodes):,} nodes, and `reproduce` takes up to {MAX_NODES}. "
            "Use `dpopf solve` for one mechanism on a larger feeder."
        )
    if not (feeder.load_p[1:] > 0).any():
        raise InputError(f"{source} has no load, so nobody to protect. Give a feeder with loads.")
    return feeder


def _pictures(feeder: Feeder, balances: tuple[str, ...]) -> tuple[dict[str, bytes], list[str]]:
    """The figures that can be drawn, by number, and a note on those that cannot."""
    try:
        require("matplotlib.figure", "report", "Drawing Figures 3 to 5")
    except InputError as error:
        return {}, [str(error)]
    pictures, missing = {}, []
    drawings = {
        "3": lambda: figures.figure_3(feeder),
        "4": lambda: figures.figure_4(feeder),
        "5": lambda: figures.figure_5(feeder, balances),
    }
    for number, draw in shown(drawings.items(), "Figures"):
        try:
            pictures[number] = style.png(draw())
        except InputError as error:
            missing.append(f"Figure {number} is not drawn: {error}")
    return pictures, missing
