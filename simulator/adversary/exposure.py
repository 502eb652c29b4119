"""How much one release tells each observer about each customer, and how sure that figure is.

An observer of the paper's mechanisms sees m(d) + Cξ. The leak between loads d and d′ is the norm
of the least w with Cσw = m(d) − m(d′), and is infinite if there is none. A run stores m and C
for some of its steps and their neighbours, so measuring needs no solver.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from simulator.accounting.run import Run
from simulator.accounting.spending import promised_mu
from simulator.adversary.observers import Observer
from simulator.adversary.sensing import sensitivities
from simulator.arrays import Bools, Floats
from simulator.grid.physics import grid_model
from simulator.mechanisms.kinds import CLAIMED, DECLARED, PROVED, Kind, Perturbs
from simulator.privacy.leak import RESOLUTION, SensedNoise
from simulator.privacy.ledger import MEASURING_SLACK
from simulator.store.layout import EXPOSURE

MEASURED, UNMEASURED = "measured", "not measured"

_FEW_SENSORS = 8
_USELESS_MU = 6.0  # a single reading then spots a change of β 99.99% of the time

_Response = Callable[[Floats, Floats], Floats]


def least_sure(bases: Iterable[str]) -> str:
    """The first three bases are guarantees, and the last two are not."""
    return max(bases, key=(PROVED, CLAIMED, DECLARED, MEASURED, UNMEASURED).index)


def covers_prices(kind: Kind) -> bool:
    """Whether the guarantee holds for someone who also sees the nodal prices.

    Prices follow the loads that the dispatch is planned for. It holds where those are already
    protected: masked loads, or a battery's draws. The paper's mechanisms plan for the true loads.
    """
    plans_in_the_open = kind.meter is not None or kind.dispatch.perturbs is Perturbs.LOADS
    return kind.guarantee is not None and plans_in_the_open


@dataclass(frozen=True)
class Leak:
    """What one release tells one observer about one customer."""

    basis: str
    mu: float  # of one release
    measured_mu: float | None = None

    @property
    def protected(self) -> bool:
        return self.mu < _USELESS_MU

    def __str__(self) -> str:
        return f"μ {self.mu:.3g} {self.basis}" if self.protected else "no protection"


class Exposure:
    def __init__(self, run: Run) -> None:
        self.run = run
        self.grid = grid_model(run.feeder)
        self.promised = promised_mu(run)
        group = run.hdf5.get("truth/exposure")
        self._stored = {name: group[name][()] for name in EXPOSURE} if group else {}
        self.samples = len(self._stored.get("step", ()))
        self._last: tuple[Observer, Bools, Floats] | None = None  # and its `_leaks_to`

    @cached_property
    def _unplanned(self) -> dict[str, int]:
        """The first step at which a neighbour has no plan, for each customer who has one."""
        run, path = self.run, "ledger/unplanned_neighbour"
        first: dict[str, int] = {}
        if not run.kind.dispatch.perturbs_lines or path not in run:
            return first
        for start, stop in run.blocks():
            found = run.array(path, start, stop)
            for k in np.flatnonzero(found.any(axis=0)).tolist():
                first.setdefault(run.customers[k], start + int(found[:, k].argmax()))
        return first

    def verdict(self, customer: str, observer: Observer) -> Leak:
        guarantee = self.run.kind.guarantee
        if customer not in self.promised or guarantee is None:
            return Leak(PROVED, math.inf)
        if observer.sees_prices and not covers_prices(self.run.kind):
            return Leak(UNMEASURED, math.inf)
        promised = self.promised[customer]
        if guarantee.observer == "everything":
            return Leak(guarantee.basis, promised)
        measured = math.inf if customer in self._unplanned else self.measure(customer, observer)
        if observer.sensors == (("flow_p", self.run.nodes.index(customer)),):
            # Sensor noise can only help, so the claim stands unless a measurement breaks it.
            if measured is None or measured <= promised * (1 + MEASURING_SLACK):
                return Leak(CLAIMED, promised, measured)
        elif measured is None:
            return Leak(UNMEASURED, math.inf)
        return Leak(MEASURED, measured, measured)

    def flags(self, customer: str) -> list[str]:
        """Where the paper's assumptions fail for this customer, at the sampled loads."""
        found = []
        if (step := self._unplanned.get(customer)) is not None:
            found.append(f"a neighbouring load has no feasible plan at step {step:,}")
        if not self._is_measured(customer):
            return found
        node, pair = self.run.nodes.index(customer), self._neighbours(customer)
        beta = np.abs(self._stored["load_change"][:, pair])
        shift, beta = self._stored["shift_p"][:, pair][beta > 0], beta[beta > 0]
        if np.isnan(shift).any() and not found:
            found.append("a neighbouring load has no feasible plan")
        per_mw, _ = sensitivities(self.grid, Observer("own-flow", (("flow_p", node),)))
        moved = np.abs(np.nan_to_num(shift) @ per_mw[:, 0])
        if (ratio := (moved / beta).max()) > 1 + MEASURING_SLACK:
            found.append(f"the sensitivity is above β: the own flow moves by {ratio:.3g} β")
        if (change := np.nan_to_num(self._stored["std_change"][:, pair]).max()) > MEASURING_SLACK:
            found.append(f"the noise policy changes with the secret: a flow's std by {change:.1%}")
        return found

    def measure(self, customer: str, observer: Observer) -> float | None:
        """The largest leak μ over the sampled steps and both neighbours, if it can be measured."""
        if observer.sees_prices or not self._is_measured(customer):
            return None
        pair = self._neighbours(customer)
        had_noise = self._stored["load_change"] != 0
        own = had_noise[:, pair.start]
        if self.run.kind.dispatch.perturbs is not Perturbs.POLICY:
            # Only the perturbed flows are linear in the noise.
            noisy = set(compress(self.run.customers, had_noise[own, ::2].all(axis=0)))
            if not set(observer.labels(self.run.feeder)) <= {f"flow_p:{name}" for name in noisy}:
                return None
        new_policy = (self._stored["std_change"][:, pair] > MEASURING_SLACK).any(axis=1)
        if self._last is None or self._last[0] != observer:
            self._last = observer, *self._leaks_to(observer)
        _, thin, leaks = self._last
        # Noise that fills only part of the sensors' space moves that part when it changes.
        if not observer.noise.all() and (thin & new_policy)[own].any():
            return math.inf
        return float(leaks[own, pair].max(initial=0.0))

    def _leaks_to(self, observer: Observer) -> tuple[Bools, Floats]:
        """Whether Cσ is thin, (sample,), and the leak μ of each change, (sample, neighbour)."""
        stored, beta = self._stored, self._stored["load_change"]
        response_of, is_voltage = self._response_of(observer), observer.is_voltage
        points = np.array([place if q == "voltage" else 0 for q, place in observer.sensors])
        per_mw = np.where(is_voltage, np.maximum(self.grid.reach[points], 1e-12), 1.0)
        thin, leaks = np.zeros(self.samples, dtype=bool), np.zeros(beta.shape)
        for sample, response in enumerate(stored["response"]):
            squared = stored["squared_voltage"][sample, points]
            own = observer.noise * np.where(is_voltage, 2 * np.sqrt(np.abs(squared)), 1)
            own = np.maximum(own, RESOLUTION * beta[beta > 0].min() * per_mw)
            noise = SensedNoise.of(response_of(-response, -response * self.run.feeder.tan_phi), own)
            shifts = response_of(stored["shift_p"][sample], stored["shift_q"][sample])
            thin[sample], leaks[sample] = noise.thin, noise.leaks(shifts)
        return thin, leaks

    def _response_of(self, observer: Observer) -> _Response:
        """From more power drawn to the change in the readings, with voltages squared.

        A few sensors are far quicker to follow by their own slopes than through the whole state.
        """
        if len(observer.sensors) <= _FEW_SENSORS:
            per_mw, per_mvar = sensitivities(self.grid, observer)
            return lambda drawn_p, drawn_q: drawn_p @ per_mw + drawn_q @ per_mvar

        def response(drawn_p: Floats, drawn_q: Floats) -> Floats:
            change = self.grid.response(drawn_p, drawn_q)
            flows = change.flow_p[:, 1:], change.flow_q[:, 1:]
            return observer.read(self.run.feeder, *flows, change.squared_voltage)

        return response

    def _is_measured(self, customer: str) -> bool:
        if not self.samples or customer not in self.promised:
            return False
        return bool(self._stored["load_change"][:, self._neighbours(customer)].any())

    def _neighbours(self, customer: str) -> slice:
        first = 2 * self.run.customers.index(customer)
        return slice(first, first + 2)
