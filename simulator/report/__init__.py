"""Tables, plots and the HTML page. Each name loads on first use, since some import the solvers."""

from typing import TYPE_CHECKING

from simulator._lazy import lazy_exports

if TYPE_CHECKING:
    from simulator.report.page.writing import write_report
    from simulator.report.paper.reproducing import reproduce
    from simulator.report.plots.registry import plot
    from simulator.report.sweeping import sweep

__all__ = ["plot", "reproduce", "sweep", "write_report"]

__getattr__ = lazy_exports(
    __name__,
    {
        "page.writing": ["write_report"],
        "paper.reproducing": ["reproduce"],
        "plots.registry": ["plot"],
        "sweeping": ["sweep"],
    },
)
