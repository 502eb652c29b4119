"""Time-series simulation of differentially private optimal power flow.

The names here, and those that `simulator.adversary` and `simulator.report` export, are the public
interface. Each loads on first use, so that reading a run does not import the solvers.
"""

from typing import TYPE_CHECKING

from simulator._lazy import lazy_exports
from simulator._version import __version__
from simulator.errors import DpopfError, InfeasibleError, InputError

if TYPE_CHECKING:
    from simulator.accounting.run import Run, open_run
    from simulator.batteries.custom import BatteryRule, BatteryStep
    from simulator.engine.runner import run
    from simulator.engine.simulation import Simulation, Step
    from simulator.findings.bills import bills
    from simulator.findings.statement import privacy_statement
    from simulator.mechanisms.base import Status
    from simulator.mechanisms.custom import Draws, MechanismBatch
    from simulator.public_series import PublicSeries
    from simulator.studies.budget import budget
    from simulator.studies.check import check
    from simulator.studies.size import size
    from simulator.studies.solve import solve

__all__ = [
    "BatteryRule",
    "BatteryStep",
    "DpopfError",
    "Draws",
    "InfeasibleError",
    "InputError",
    "MechanismBatch",
    "PublicSeries",
    "Run",
    "Simulation",
    "Status",
    "Step",
    "__version__",
    "bills",
    "budget",
    "check",
    "open_run",
    "privacy_statement",
    "run",
    "size",
    "solve",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "batteries.custom": ["BatteryRule", "BatteryStep"],
        "studies.budget": ["budget"],
        "engine.runner": ["run"],
        "engine.simulation": ["Simulation", "Step"],
        "studies.check": ["check"],
        "studies.size": ["size"],
        "studies.solve": ["solve"],
        "mechanisms.base": ["Status"],
        "mechanisms.custom": ["Draws", "MechanismBatch"],
        "public_series": ["PublicSeries"],
        "findings.bills": ["bills"],
        "findings.statement": ["privacy_statement"],
        "accounting.run": ["Run", "open_run"],
    },
)
