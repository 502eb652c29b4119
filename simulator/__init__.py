"""Time-series simulation of differentially private optimal power flow.

The names here, and those that `simulator.adversary` and `simulator.report` export, are the public
interface. Each loads on first use, so that reading a run does not import the solvers.
"""

from typing import TYPE_CHECKING

from simulator._lazy import lazy_exports
from simulator._version import __version__
from simulator.errors import DpopfError, InfeasibleError, InputError

if TYPE_CHECKING:
    from simulator.engine.budgeting import budget
    from simulator.engine.runner import run
    from simulator.engine.simulation import Simulation, Step
    from simulator.engine.solve import check, solve
    from simulator.mechanisms.base import Status
    from simulator.report.statement import privacy_statement
    from simulator.store.reader import Run, open_run

__all__ = [
    "DpopfError",
    "InfeasibleError",
    "InputError",
    "Run",
    "Simulation",
    "Status",
    "Step",
    "__version__",
    "budget",
    "check",
    "open_run",
    "privacy_statement",
    "run",
    "solve",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "engine.budgeting": ["budget"],
        "engine.runner": ["run"],
        "engine.simulation": ["Simulation", "Step"],
        "engine.solve": ["check", "solve"],
        "mechanisms.base": ["Status"],
        "report.statement": ["privacy_statement"],
        "store.reader": ["Run", "open_run"],
    },
)
