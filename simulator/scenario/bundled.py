"""The scenarios that ship with the package."""

import tomllib
from pathlib import Path

from simulator.errors import FORCE, OUTPUT, InputError, suggest

# A wheel carries them inside the package; a checkout keeps them at its top level.
_PACKAGE = Path(__file__).resolve().parents[1]
_FOLDER = next(
    (path for path in (_PACKAGE / "_scenarios", _PACKAGE.parent / "scenarios") if path.is_dir()),
    _PACKAGE,
)


def bundled_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def descriptions() -> dict[str, str]:
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8")).get("description", "")
        for name, path in bundled_scenarios().items()
    }


def copy_out(name: str, target: Path | None, force: bool) -> Path:
    """Write a bundled scenario to `target`, a file or a folder, for the user to edit."""
    known = bundled_scenarios()
    if name not in known:
        raise InputError(
            f"no bundled scenario is called {name!r}.{suggest(name, known)} "
            f"They are {', '.join(known)}."
        )
    target = target or Path()
    if target.is_dir():
        target /= known[name].name
    if target.exists() and not force:
        raise InputError(f"{target} exists. Choose another name with {OUTPUT}, or add {FORCE}.")
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(known[name].read_bytes())
    return target
