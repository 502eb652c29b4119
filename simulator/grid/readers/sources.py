"""Which reader a source calls for."""

from dataclasses import replace
from pathlib import Path

from simulator.errors import InputError, listing, suggest
from simulator.grid.checks import check_structure, check_values
from simulator.grid.feeder import Feeder
from simulator.grid.readers.columns import locate
from simulator.grid.readers.node_table import read_node_table
from simulator.grid.readers.options import FeederOptions, apply_options
from simulator.grid.readers.three_files import FILE_NAMES, read_three_files

_BUNDLED_FOLDER = Path(__file__).parents[1] / "bundled"
_BUNDLED_NOTES = {
    "radial15": (
        "read: the bundled radial15, with the tree, active loads, DER sizes and tan φ that "
        "Dvorkin et al. print",
        "assumed: impedances, ratings, reactive loads and limits, and costs are this package's "
        "choice, so results differ from the paper's tables",
    )
}
BUNDLED = tuple(_BUNDLED_NOTES)
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def read_feeder(options: FeederOptions, folder: Path, given: object | None = None) -> Feeder:
    """Read the feeder of a `[feeder]` section, whose paths are relative to `folder`.

    `given` is a `Feeder` or a pandapower net, and takes the place of `options.source`.
    """
    feeder = _read_source(options, folder) if given is None else _read_object(given)
    feeder = apply_options(feeder, options)
    check_values(feeder, f"[feeder] on {feeder.name}")
    return feeder


def _read_object(given: object) -> Feeder:
    if isinstance(given, Feeder):
        check_structure(given, f"feeder {given.name}")
        return given
    raise InputError(
        f"The feeder is a {type(given).__name__}. Pass a Feeder or a pandapower net, "
        "or name a file in feeder.source."
    )


def _read_source(options: FeederOptions, folder: Path) -> Feeder:
    source = options.source.strip()
    if source in BUNDLED:
        feeder = read_node_table(_BUNDLED_FOLDER / f"{source}.csv")
        return replace(feeder, notes=_BUNDLED_NOTES[source])
    try:
        return _read_path(folder, source, options.encoding)
    except OSError as error:
        raise InputError(
            f"feeder.source: cannot read {folder / source}: {error.strerror}. Check the path."
        ) from None


def _read_path(folder: Path, source: str, encoding: str | None) -> Feeder:
    path = locate(folder, source)
    if path.is_dir():
        return read_three_files(path, encoding)
    if not path.exists():
        beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(
            f"feeder.source: {path} does not exist.{suggest(path.name, [*BUNDLED, *beside])} "
            f"Give a file or folder, a bundled feeder ({listing(BUNDLED)}), a SimBench code such "
            'as "1-LV-semiurb4--2-sw", or a MATPOWER case such as "matpower:case33bw".'
        )
    if all((path.parent / name).exists() for name in FILE_NAMES) and path.name in FILE_NAMES:
        return read_three_files(path.parent, encoding)
    suffix = path.suffix.casefold()
    if suffix in _TABLE_SUFFIXES:
        return read_node_table(path, encoding)
    raise InputError(
        f"{path}: no reader takes this kind of file. Give a table ({listing(_TABLE_SUFFIXES)}), a "
        "MATPOWER case (.m) or a pandapower net (.json). Pickles can run code, so save them as "
        "JSON with pandapower.to_json."
    )
