"""Attacks, audits and exports. Each name loads on first use, since some import the solvers."""

from typing import TYPE_CHECKING

from simulator._lazy import lazy_exports

if TYPE_CHECKING:
    from simulator.adversary.attacks.own import Guess, Training
    from simulator.adversary.attacks.registry import AttackResult, attack
    from simulator.adversary.audits.registry import audit
    from simulator.adversary.exports.contents import export
    from simulator.adversary.view import View, observe

__all__ = ["AttackResult", "Guess", "Training", "View", "attack", "audit", "export", "observe"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "adversary.attacks.own": ["Guess", "Training"],
        "adversary.attacks.registry": ["AttackResult", "attack"],
        "adversary.audits.registry": ["audit"],
        "adversary.exports.contents": ["export"],
        "adversary.view": ["View", "observe"],
    },
)
