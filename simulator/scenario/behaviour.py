"""What decides how a user's function behaves, so that resuming notices when it has changed."""

import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def behaviour_of(value: Any, seen: dict[int, Any] | None = None) -> Iterator[Any]:
    """Arrays and plain values to digest: its code, and the data and functions that it refers to.

    Libraries count by name alone. What the function reads from files is not seen.
    """
    seen = {} if seen is None else seen
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        yield value
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield from (value.shape, value)
    elif id(value) not in seen:
        seen[id(value)] = value  # held, so that no later object takes its id
        yield type(value).__qualname__
        for part in _parts(value):
            yield from behaviour_of(part, seen)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        methods = (vars(base).values() for base in value.__mro__)
        return [one for own in methods for one in own if isinstance(one, FunctionType)]
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return list(value)
    if hasattr(value, "__array__"):  # a pandas object, or an array of objects
        return np.asarray(value).ravel().tolist()
    return [type(value), getattr(value, "__name__", None), _state(value)]


def _function_parts(function: FunctionType) -> list[Any]:
    code = function.__code__
    captured = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            captured.append(cell.cell_contents)
    if code.co_filename.startswith(_INSTALLED):
        return [code, captured]
    used = {name: function.__globals__.get(name) for name in sorted(_names(code))}
    return [code, function.__defaults__, function.__kwdefaults__, captured, used]


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _state(value: Any) -> Any:
    """What pickling would keep of an object, or its attributes if it cannot be pickled."""
    try:
        return value.__reduce_ex__(4)[1:3]
    except Exception:
        return getattr(value, "__dict__", None)
