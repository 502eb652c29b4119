"""Runs that many tests read, and the words that the commands give them."""

from contextlib import ExitStack
from functools import cache

import pytest

import simulator
from simulator.findings.run_ledger import RunLedger
from simulator.findings.statement import state
from simulator.findings.summary import summary_of
from simulator.findings.verdict import decide
from simulator.report.statement_text import statement_document
from simulator.report.summary_text import summary_document
from simulator.report.terminal import plain_text
from tests.support import scenario

_MASKING = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.03}
_HOUSEHOLDS = [{"pattern": "household"}]


def _masked(steps=48, sections=None, **privacy):
    parts = {"loads": _HOUSEHOLDS, "mechanism": {"kind": "masked"}} | (sections or {})
    return scenario(steps=steps, privacy=_MASKING | privacy, **parts)


def homes(kind, **sections):
    """Four days on the street, with batteries at two homes."""
    parts = {
        "time": {"start": "2016-01-01T00:00:00", "step": "30min", "steps": 192},
        "loads": _HOUSEHOLDS,
        "batteries": {"capacity_kwh": 13.5, "power_kw": 5, "nodes": ["1", "2"]},
        "privacy": {"epsilon": 4, "delta": 1e-5, "beta_kwh": 0.1},
        "mechanism": {"kind": kind},
    }
    return scenario("street", **parts | sections)


def flat(document, details=False):
    text = plain_text(document, details)
    # A lone path and a command to copy are never broken.
    breakable = (line for line in text.splitlines() if " " in line.strip(" !"))
    assert not [line for line in breakable if len(line) > 80 and "dpopf " not in line]
    return " ".join(text.split())


def said(run, details=False):
    """What `dpopf run` prints."""
    summary = summary_of(RunLedger(run))
    return flat(summary_document(summary, decide(summary.privacy)), details)


def stated(*runs, details=False):
    """What `dpopf privacy` prints."""
    return flat(statement_document(decide(state([RunLedger(run) for run in runs]))), details)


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
    "scheduled": homes(
        "scheduled", events=[_OUTAGE | {"kind": "battery-outage", "node": "2", "until": 8}]
    ),
    "battery-noise": homes("battery-noise"),
    "nill": homes("nill"),
}


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """The open run of a named case. Each is simulated once, and must not be changed."""
    folder = tmp_path_factory.getbasetemp() / "cases"

    def opened(name):
        path = folder / f"{name}.h5"
        return simulator.open_run(path) if path.exists() else simulator.run(_CASES[name], path)

    with ExitStack() as stack:
        yield cache(lambda name: stack.enter_context(opened(name)))
