"""pandapower's JSON files, read as plain data.

`pandapower.from_json` imports the modules that a file names, builds objects of their classes and
follows paths to other files. None of that happens here: tables are decoded, and any other object
stays an inert dict.
"""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from simulator.errors import InputError
from simulator.files.text import read_text
from simulator.grid.readers.pandapower.elements import Net

_ADVICE = "Load it in pandapower and save it again with pandapower.to_json."


def read_net_json(path: Path, encoding: str | None = None) -> Net:
    """The net's tables as DataFrames, beside its plain values."""
    net = _parse(read_text(path, encoding=encoding), str(path))
    if isinstance(net, dict) and net.get("_class") == "pandapowerNet":
        net = net.get("_object")
        net = _parse(net, str(path)) if isinstance(net, str) else net
    if not isinstance(net, dict) or not _is_table(net.get("bus")):
        raise InputError(f"{path} is not a pandapower net: it has no table of buses. {_ADVICE}")
    decoded = {key: _decode(value, f"{path}, net.{key}") for key, value in net.items()}
    for key in ("profiles", "user_pf_options"):
        if isinstance(inner := decoded.get(key), dict):
            decoded[key] = {k: _decode(v, f"{path}, net.{key}[{k!r}]") for k, v in inner.items()}
    return decoded


def _parse(text: str, where: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique_keys, parse_int=_integer)
    except json.JSONDecodeError as error:
        cause = f"{error.msg} at line {error.lineno}, column {error.colno}"
    except RecursionError:
        cause = "it is nested too deeply"
    except KeyError as error:
        cause = f"the key {error} occurs twice in one object"
    raise InputError(f"{where} is not valid JSON: {cause}. {_ADVICE}")


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise KeyError(key)
        mapping[key] = value
    return mapping


def _integer(digits: str) -> float:
    """Integers past 64 bits would overflow in NumPy."""
    return int(digits) if len(digits) < 19 else float(digits)


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _decode(value: Any, where: str) -> Any:
    if _is_table(value):
        return _table(value, where)
    if isinstance(value, dict) and value.get("_module") == "numpy":
        inner = value.get("_object")
        return _parse(inner.lower(), where) if isinstance(inner, str) else inner
    return value


def _table(value: dict[str, Any], where: str) -> pd.DataFrame:
    body: Any = value.get("_object")
    body = _parse(body, where) if isinstance(body, str) else body
    try:
        if value.get("orient") == "columns":
            frame = pd.DataFrame(body)
        else:
            frame = pd.DataFrame(body["data"], index=body["index"], columns=body["columns"])
        if not all(isinstance(label, str | int | float) for label in (*frame.index, *frame)):
            raise TypeError
        numbered = pd.to_numeric(frame.index, errors="coerce")
        return frame if pd.isna(numbered).any() else frame.set_axis(numbered)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{where} is not a table whose columns, index and data fit together. {_ADVICE}"
        ) from None
