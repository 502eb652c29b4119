"""What the readings say of a customer's draw and load. Every attack on a run starts from this."""

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from simulator.adversary.attacks.estimators import Estimate, Model
from simulator.adversary.attacks.unmasking import Unmasked, unmask
from simulator.adversary.sensing import nearest
from simulator.adversary.view import View, unprotected
from simulator.arrays import Floats

_MOST_NODES, _MOST_POLICY_ENTRIES = 150, 600  # past these, training would take many slow solves


class Estimates:
    """Each is made when first asked for. Behind a battery, the linear ones are of the draw."""

    def __init__(self, view: View) -> None:
        feeder, protection, self._battery = view.feeder, view.protection, view.battery
        observer, columns = nearest(view.observer, feeder, view.node)
        held = np.zeros(len(feeder.nodes), dtype=bool)
        if view.kind.meter:  # the grid is dispatched on the draws with no noise
            held = protection.reactive.metered & np.isin(feeder.nodes, [*view.settings["beta_mw"]])
            nominal = feeder.load_q / np.where(feeder.load_p, feeder.load_p, np.inf)
            ratio = np.where(held, nominal, protection.reactive.ratio)
            protection = replace(protection, reactive=replace(protection.reactive, ratio=ratio))
            view = unprotected(view)
        near = replace(view, observer=observer, readings=view.readings[:, columns])
        self._model = Model(replace(near, protection=protection), held)
        self._balance = self._model.balance()

    @cached_property
    def by_method(self) -> dict[str, Estimate]:
        """`learned` is left out on large feeders."""
        view, found = self._model.view, {"balance": self._balance, "linear": self._model.linear()}
        entries = view.feeder.has_der.sum() * view.protection.protected.sum()
        entries *= view.kind.dispatch.perturbs_lines
        if len(view.feeder.nodes) <= _MOST_NODES and entries <= _MOST_POLICY_ENTRIES:
            found["learned"] = self._model.learned()
        return found

    @cached_property
    def chosen(self) -> Estimate:
        """The one that other attacks search. It is chosen without the truth."""
        return self._balance if self._balance.isolated else [*self.by_method.values()][-1]

    @cached_property
    def unsmoothed(self) -> Floats:
        nominal = self._model.nominal
        return nominal + self.chosen.stretch * (self.chosen.load - nominal)

    @property
    def noise(self) -> float:
        """The std of the error in `unsmoothed` that is fresh at each step."""
        return self.chosen.stretch * float(np.sqrt(self.chosen.noise))

    @cached_property
    def unmasked(self) -> Unmasked | None:
        """What lies behind the customer's battery, if they have one."""
        return unmask(self._battery, self.unsmoothed, self.noise) if self._battery else None


_MADE: WeakKeyDictionary[View, Estimates] = WeakKeyDictionary()


def estimates(view: View) -> Estimates:
    if view not in _MADE:
        _MADE[view] = Estimates(view)
    return _MADE[view]
