"""Tables, plots and the HTML page. Each name loads on first use, since some import the solvers."""

from typing import TYPE_CHECKING

from simulator._lazy import lazy_exports

if TYPE_CHECKING:
    from simulator.report.plots.registry import plot
    from simulator.studies.compare.job import compare
    from simulator.studies.page import write_report
    from simulator.studies.paper.job import reproduce
    from simulator.studies.sweep.job import sweep

__all__ = ["compare", "plot", "reproduce", "sweep", "write_report"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "studies.compare.job": ["compare"],
        "studies.page": ["write_report"],
        "studies.paper.job": ["reproduce"],
        "report.plots.registry": ["plot"],
        "studies.sweep.job": ["sweep"],
    },
)
