from contextlib import ExitStack
from functools import cache

import pytest

import simulator
from tests.support import scenario

_MASKING = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.03}
_HOUSEHOLDS = [{"pattern": "household"}]


def _masked(steps=48, sections=None, **privacy):
    parts = {"loads": _HOUSEHOLDS, "mechanism": {"kind": "masked"}} | (sections or {})
    return scenario(steps=steps, privacy=_MASKING | privacy, **parts)


_CAP = {"epsilon": 3.0, "delta": 1e-3}
_OUTAGE = {"kind": "outage", "node": "7", "at": 5, "until": 7}
_CASES = {
    "holds": _masked(sections={"run": {"ac": True}}, scope="run", beta_fraction=0.003),
    "some": _masked(scope="run", beta_fraction=0.003, customers=["7"]),
    "weak": _masked(),
    "mixed": _masked(per_customer={"3": {"epsilon": 2.0}}),
    "window": _masked(2_000, scope="window", window=4),
    "huge": _masked(epsilon=1e4),
    "stopped": _masked(cap=_CAP),
    "past": _masked(cap=_CAP, on_exhausted="unprotected"),
    "outage": _masked(sections={"events": [_OUTAGE]}),
    "empty": _masked(cap={"epsilon": 0, "delta": 0}),
    "floor": scenario(steps=300, loads=_HOUSEHOLDS, mechanism={"on_infeasible": "record"}),
    "claimed": scenario(
        steps=1,
        privacy={"epsilon": 1.0, "delta": 1e-3, "scope": "run", "beta_mw": {"7": 0.01}},
        mechanism={"on_infeasible": "record"},
    ),
    "perturbed": scenario(steps=4, mechanism={"kind": "output-perturbation", "max_draws": 1}),
    "deterministic": scenario(mechanism={"kind": "deterministic"}),
    "nobody": scenario(loads=_HOUSEHOLDS, privacy=None),
}


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """The open run of a named case. Each is simulated once, and must not be changed."""
    folder = tmp_path_factory.mktemp("cases")
    with ExitStack() as stack:
        yield cache(lambda n: stack.enter_context(simulator.run(_CASES[n], folder / f"{n}.h5")))
