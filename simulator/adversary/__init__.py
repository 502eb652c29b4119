"""Observers, attacks and audits. Each name loads on first use."""

from typing import TYPE_CHECKING

from simulator._lazy import lazy_exports

if TYPE_CHECKING:
    from simulator.adversary.attacking import AttackResult, attack
    from simulator.adversary.view import View, observe

__all__ = ["AttackResult", "View", "attack", "observe"]

__getattr__ = lazy_exports(
    __name__,
    {
        "attacking": ["AttackResult", "attack"],
        "view": ["View", "observe"],
    },
)
