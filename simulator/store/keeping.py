"""Which series `run.keep` asks a run file to hold."""

from collections.abc import Iterable

from simulator.errors import InputError, suggest
from simulator.store.layout import SERIES

EVENTS_PATH = "truth/events"
_PATHS = (*SERIES, EVENTS_PATH)


def matching(name: str, paths: Iterable[str]) -> list[str]:
    """The paths that "all", a group, a path or the end of one stands for."""
    name, paths = name.strip("/"), list(paths)
    found = [path for path in paths if name == "all" or f"{path}/".startswith(f"{name}/")]
    return found or [path for path in paths if path.endswith(f"/{name}")][:1]


def kept_paths(keep: Iterable[str], ac: bool) -> frozenset[str]:
    """The paths to keep. The ledger, the totals and the public series always stay.

    With `ac`, so do the AC series and the linear ones that they are compared with.
    """
    wanted = [*keep, "ledger", "steps", "public", "truth/solar_p"]
    if ac:
        wanted += ["ac", "observed"]
    kept: list[str] = []
    for name in wanted:
        if not (found := matching(name, _PATHS)):
            groups = dict.fromkeys(path.partition("/")[0] for path in _PATHS)
            names = [*groups, *(path.rpartition("/")[2] for path in _PATHS)]
            raise InputError(
                f"run.keep: a run has no series {name!r}.{suggest(name, names)} Choose from all, "
                f"{', '.join(groups)}, or single series such as voltage."
            )
        kept += found
    return frozenset(kept)
