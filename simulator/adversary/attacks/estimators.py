"""Three linear estimates of a customer's load at each step, from that step's readings.

They share a public prior, in which every load varies on its own about its nominal value. They
differ in what they assume of the DERs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lstsq

from simulator.adversary.replica import Replica, fresh_normals
from simulator.adversary.sensing import (
    distances,
    is_voltage,
    linear_form,
    read_state,
    sensitivities,
)
from simulator.adversary.view import View
from simulator.arrays import Bools, Floats, Ints
from simulator.grid.ac import ac_flow
from simulator.grid.physics import grid_model
from simulator.mechanisms.kinds import Perturbs

_SPREAD = 0.25  # of a load, over its nominal value
_SLACK = 0.02  # how far `linear` lets a DER stray from its plan, over the customer's spread
_AC_ERROR = 0.001
_RIDGE = 1e-3
_TRAINING_LOADS, _TRAINING_OTHERS = 600, 30


@dataclass(frozen=True, eq=False)
class Estimate:
    load: Floats  # (step,), MW
    noise: float  # the variance that fresh noise adds to it at each step, MW²
    stretch: float = 1.0  # undoes the pull towards the prior that this noise called for
    isolated: bool = False  # other loads and the DERs have next to no effect on it


class Model:
    """Readings as a sum of independent causes. An effect is (cause, sensor), for one std."""

    def __init__(self, view: View, held: Bools) -> None:
        """`held` marks the nodes at which an inverter keeps the reactive draw to its rule."""
        self.view, self.node, self.replica = view, view.node, Replica.of(view)
        feeder, reactive, observer = view.feeder, view.protection.reactive, view.observer
        self.grid = grid_model(feeder)
        self.per_mw, self.per_mvar = sensitivities(self.grid, observer)
        self.per_load = self.per_mw + reactive.ratio[:, None] * self.per_mvar
        self.per_output = -self.per_mw - feeder.tan_phi[:, None] * self.per_mvar
        self.nominal = float(feeder.net_load_p[self.node])

        size = np.abs(feeder.load_p) + np.abs(feeder.solar_p)
        self.total = float(size.sum()) or 1.0
        typical = self.total / max(int(np.count_nonzero(size)), 1)
        size[self.node] = size[self.node] or typical
        self.spread = _SPREAD * np.maximum(size, 1e-3 * typical)
        self.spread_q = reactive.metered * np.maximum(
            _SPREAD * np.abs(feeder.load_q), _SPREAD * self.spread
        )
        self.spread_q *= np.where(held, 1e-3, 1)
        self.own = float(self.spread[self.node])

        self.seen = linear_form(observer, view.readings)
        self.known: tuple[Floats, Floats] | None = None
        if view.other_load_p is not None and view.other_load_q is not None:
            self.known = (
                np.nan_to_num(view.other_load_p - feeder.net_load_p),
                np.nan_to_num(view.other_load_q - feeder.load_q),
            )
            self.seen = self.seen - self._effect(*self.known)
            only = np.arange(len(size)) == self.node
            self.spread, self.spread_q = self.spread * only, self.spread_q * only
        # An AC power flow that did not converge leaves no reading.
        self.missing = np.isnan(self.seen).any(axis=1)
        self.loads = np.vstack(
            [self.spread[:, None] * self.per_load, self.spread_q[:, None] * self.per_mvar]
        )
        if view.ac:
            # Losses are not in the linear model. A sensor errs with all the power that it senses.
            sensed = size @ np.hypot(self.per_mw, self.per_mvar)
            self.loads = np.vstack([self.loads, np.diag(_AC_ERROR * sensed)])
        self.plan, privacy_noise = self._nominal_plan()
        self.seen = self.seen - self._bend(*self._drawn(self.plan))
        self.sensor_noise = np.diag(observer.noise * np.where(is_voltage(observer), 2, 1))
        self.noise = np.vstack([privacy_noise, self.sensor_noise])

    def balance(self) -> Estimate:
        """DERs may do anything in their range, so their noise cancels wherever it can."""
        feeder = self.view.feeder
        low, high = (
            np.clip(limit, -self.total, self.total) * feeder.has_der
            for limit in (feeder.p_min, feeder.p_max)
        )
        # Even a DER with no range can be out of service.
        spread = np.maximum((high - low) / np.sqrt(12), 1e-3 * np.abs(high))
        effects = np.vstack([self.loads, spread[:, None] * self.per_output])
        if self.view.kind.dispatch.perturbs is Perturbs.LOADS:
            # The grid shows the others' masked loads, which knowing their true ones does not give.
            protection, others = self.view.protection, np.arange(len(spread)) != self.node
            others &= feeder.has_der
            sigma = np.maximum(protection.sigma, 1e-3 * self.own) * others
            sigma_q = np.maximum(protection.sigma_q, 1e-3 * sigma) * protection.reactive.metered
            effects = np.vstack(
                [effects, sigma[:, None] * self.per_load, sigma_q[:, None] * self.per_mvar]
            )
        weights = self._weights(np.vstack([effects, self.sensor_noise]))
        stray = effects @ weights
        stray[self.node] -= self.own
        load = self._apply(weights, self.seen - self._at_nominal((low + high) / 2))
        isolated = bool(np.linalg.norm(stray) < 0.1 * self.own)
        return Estimate(load, float(np.sum((self.noise @ weights) ** 2)), isolated=isolated)

    def linear(self) -> Estimate:
        """DERs keep the plan and the noise policy that they have at nominal load."""
        slack = _SLACK * self.own * self.per_output[self.view.feeder.has_der]
        effects = np.vstack([self.loads, slack, self.noise])
        weights = self._weights(effects)
        return self._shrunk(
            self._apply(weights, self.seen - self._at_nominal(self.plan)),
            float(np.sum((effects @ weights) ** 2)),
            float(np.sum((self.noise @ weights) ** 2)),
        )

    def learned(self) -> Estimate:
        """A regression on the real mechanism, run twice at each of many loads from the prior."""
        view, replica, rng = self.view, self.replica, np.random.default_rng(0)
        shape = (replica.affordable(_TRAINING_LOADS), len(self.spread))
        change_p = self.spread * rng.standard_normal(shape)
        change_q = self.spread_q * rng.standard_normal(shape)
        change_q += view.protection.reactive.ratio * change_p
        target = np.repeat(change_p[:, self.node], 2)
        others: list[Floats] = [np.zeros(shape)] * 2
        if self.known is not None:
            steps = rng.integers(len(self.seen), size=shape[0])
            others = [load[steps] for load in self.known]
        load_p, load_q = (
            np.repeat(nominal + change + other, 2, axis=0)
            for nominal, change, other in zip(
                replica.feeder.nominal_loads, (change_p, change_q), others, strict=True
            )
        )
        release = replica.release(load_p, load_q, fresh_normals(rng, *load_p.shape))
        trial = linear_form(view.observer, replica.read(view.observer, release, rng))
        trial += self._bend(release.drawn_p, release.drawn_q) - self._bend(*self._drawn(self.plan))
        trial -= np.repeat(self._effect(*others), 2, axis=0)
        unit = np.maximum(np.hypot(self.per_mw, self.per_mvar).max(axis=0), 1e-12)
        trial, real = trial / unit, self.seen / unit
        if self.known is not None:
            near = np.argsort(distances(view.feeder, self.node), kind="stable")[:_TRAINING_OTHERS]
            trial = np.hstack([trial, np.repeat(self._summary(others[0], near), 2, axis=0)])
            real = np.hstack([real, self._summary(self.known[0], near)])
        centre = trial.mean(axis=0)
        trial -= centre
        ridge = _RIDGE * self.own * np.sqrt(len(trial)) * np.eye(trial.shape[1])
        weights = lstsq(np.vstack([trial, ridge]), np.r_[target, np.zeros(len(ridge))])[0]
        fitted = trial @ weights
        return self._shrunk(
            self._apply(weights, real - centre) + target.mean(),
            float(fitted.var()),
            float(np.mean((fitted[::2] - fitted[1::2]) ** 2) / 2),
            float(target.var()),
        )

    @staticmethod
    def _summary(load_p: Floats, near: Ints) -> Floats:
        return np.column_stack([load_p[:, near], load_p.sum(axis=1)])

    def _nominal_plan(self) -> tuple[Floats, Floats]:
        """DER output at nominal load, (node,), and the effect of the privacy noise."""
        replica, protection = self.replica, self.view.protection
        plans = replica.mechanism.linearise(*replica.feeder.nominal_loads)
        if plans is not None and plans.planned[0]:
            return plans.output_p[0], plans.response(0) @ self.per_output
        if self.view.kind.dispatch.perturbs is not Perturbs.LOADS:
            return replica.nonprivate.dispatch(*replica.feeder.nominal_loads).planned_p[
                0
            ], self.per_output[:0]
        calm = replica.release(
            *replica.feeder.nominal_loads, lambda _: np.zeros((1, len(self.spread)))
        )
        noise = protection.sigma[:, None] * self.per_load
        return calm.planned_p[0], np.vstack([noise, protection.sigma_q[:, None] * self.per_mvar])

    def _effect(self, change_p: Floats, change_q: Floats) -> Floats:
        return change_p @ self.per_mw + change_q @ self.per_mvar

    def _drawn(self, output: Floats) -> tuple[Floats, Floats]:
        """At nominal load, (1, node)."""
        load_p, load_q = self.replica.feeder.nominal_loads
        return load_p - output, load_q - output * self.view.feeder.tan_phi

    def _at_nominal(self, output: Floats) -> Floats:
        observer, (drawn_p, drawn_q) = self.view.observer, self._drawn(output)
        unloaded = read_state(self.grid, observer, 0 * drawn_p, 0 * drawn_q)
        return linear_form(observer, unloaded) + self._effect(drawn_p, drawn_q)

    def _bend(self, drawn_p: Floats, drawn_q: Floats) -> Floats | float:
        """What AC physics adds to the linear model's readings, if the view is of it."""
        feeder, observer = self.view.feeder, self.view.observer
        if not self.view.ac:
            return 0.0
        flow = ac_flow(feeder, drawn_p, drawn_q)
        real = linear_form(observer, observer.read(feeder, flow.flow_p, flow.flow_q, flow.voltage))
        linear = linear_form(observer, read_state(self.grid, observer, drawn_p, drawn_q))
        return np.nan_to_num(real - linear)

    def _weights(self, effects: Floats) -> Floats:
        """Those of the conditional mean. Least squares keeps it exact where sensors repeat."""
        scale = np.linalg.norm(effects, axis=0)
        scale[scale == 0] = 1
        wanted = self.own * (np.arange(len(effects)) == self.node)
        return np.asarray(lstsq(effects / scale, wanted, cond=1e-10)[0] / scale)

    def _apply(self, weights: Floats, deviations: Floats) -> Floats:
        return np.where(self.missing, self.nominal, self.nominal + deviations @ weights)

    def _shrunk(
        self, load: Floats, variance: float, noise: float, prior: float | None = None
    ) -> Estimate:
        """The stretch is the best one for an estimate freed of its noise, short of unit gain."""
        if variance <= noise:
            return Estimate(load, noise)
        stretch = min(variance / (variance - noise), (prior or self.own**2) / variance)
        return Estimate(load, noise, stretch)
