"""Attacks, audits and exports. Each name loads on first use, since some import the solvers."""

from typing import TYPE_CHECKING

from simulator._lazy import lazy_exports

if TYPE_CHECKING:
    from simulator.adversary.attacking import AttackResult, attack
    from simulator.adversary.auditing import audit
    from simulator.adversary.exporting import export
    from simulator.adversary.view import View, observe

__all__ = ["AttackResult", "View", "attack", "audit", "export", "observe"]

__getattr__ = lazy_exports(
    __name__,
    {
        "attacking": ["AttackResult", "attack"],
        "auditing": ["audit"],
        "exporting": ["export"],
        "view": ["View", "observe"],
    },
)
