"""Tables, plots and the HTML page. Each name loads on first use, since some import the solvers."""

from typing import TYPE_CHECKING

from simulator._lazy import lazy_exports

if TYPE_CHECKING:
    from simulator.report.paper.reproducing import reproduce

__all__ = ["reproduce"]

__getattr__ = lazy_exports(__name__, {"paper.reproducing": ["reproduce"]})
