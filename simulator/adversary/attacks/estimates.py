"""What the readings say of a customer's load. Every attack on a run starts from this.

The three linear estimates share a public prior, in which every load varies on its own about its
nominal value. They differ in what they assume of the DERs. The sun is public, so each is of the
load before solar is taken off. Behind a battery, it is of the draw plus the solar output.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lstsq

from simulator.adversary.attacks.unmasking import Unmasked, unmask
from simulator.adversary.observers import sensor_distances
from simulator.adversary.replica import Replica, affordable, can_replay, fresh_normals
from simulator.adversary.sensing import linear_form, read_state, sensitivities
from simulator.adversary.view import View, through, unprotected
from simulator.arrays import Bools, Floats, Ints
from simulator.grid.ac import ac_flow
from simulator.grid.physics import grid_model
from simulator.mechanisms.kinds import Perturbs
from simulator.progress import shown

_SPREAD = 0.25  # of a load, over its nominal value
_SLACK = 0.02  # how far `linear` lets a DER stray from its plan, over the customer's spread
_AC_ERROR = 0.001
_RIDGE = 1e-3
_TRAINING_LOADS, _TRAINING_OTHERS = 600, 30
_MOST_NODES, _MOST_POLICY_ENTRIES = 150, 600  # past these, training would take many slow solves
_BATCH_ENTRIES = 400_000


@dataclass(frozen=True, eq=False)
class Estimate:
    load: Floats  # (step,), MW
    noise: float  # the variance that fresh noise adds to it at each step, MW²
    gain: float = 1.0  # undoes the pull towards the prior that this noise called for
    isolated: bool = False  # other loads and the DERs have next to no effect on it


class Estimates:
    """Each is made when first asked for. Prices are not linear in the loads, so none uses them."""

    def __init__(self, view: View) -> None:
        self.nominal, self._battery = float(view.feeder.net_load_p[view.node]), view.battery
        self.solar = view.public.solar_p[:, view.node]
        self._model = None
        if not view.observer.is_price.all():
            view = through(view, np.flatnonzero(~view.observer.is_price))
            self._model = _Model(through(view, view.observer.nearest(view.feeder, view.node)))

    @cached_property
    def by_method(self) -> dict[str, Estimate]:
        if (model := self._model) is None:
            return {}
        found = {"balance": model.balance, "linear": model.linear()}
        if model.can_learn:
            found["learned"] = model.learned()
        return found

    @cached_property
    def chosen(self) -> Estimate:
        """The one that other attacks search. It is chosen without the truth."""
        if self._model is None:
            return Estimate(np.full(len(self.solar), self.nominal), 0.0)
        if self._model.balance.isolated:
            return self._model.balance
        return [*self.by_method.values()][-1]

    @cached_property
    def unsmoothed(self) -> Floats:
        return self.nominal + self.chosen.gain * (self.chosen.load - self.nominal)

    @property
    def noise(self) -> float:
        """The std of the error in `unsmoothed` that is fresh at each step."""
        return self.chosen.gain * float(np.sqrt(self.chosen.noise))

    @cached_property
    def unmasked(self) -> Unmasked | None:
        """What lies behind the customer's battery, if they have one and its draw can be seen."""
        if self._battery is None or self._model is None:
            return None
        behind = unmask(self._battery, self.unsmoothed - self.solar, self.noise)
        return replace(behind, use=behind.use + self.solar)


_MADE: WeakKeyDictionary[View, Estimates] = WeakKeyDictionary()


def estimates(view: View) -> Estimates:
    if view not in _MADE:
        _MADE[view] = Estimates(view)
    return _MADE[view]


def nearby_readings(view: View, most: int) -> Floats:
    """(step, sensor), with each gap filled by the mean, and each price less the substation's."""
    near = through(view, view.observer.nearest(view.feeder, view.node, most))
    readings = near.readings - np.outer(view.public.price, near.observer.is_price)
    counts = np.maximum(np.isfinite(readings).sum(axis=0), 1)
    return np.where(np.isnan(readings), np.nansum(readings, axis=0) / counts, readings)


def _of_draws(view: View, with_battery: Bools) -> View:
    """Under a meter rule the grid is dispatched on the draws, with no noise.

    An inverter keeps a metered reactive draw to the node's nominal ratio.
    """
    feeder, reactive = view.feeder, view.protection.reactive
    nominal = feeder.load_q / np.where(feeder.load_p, feeder.load_p, np.inf)
    ratio = np.where(reactive.metered & with_battery, nominal, reactive.ratio)
    protection = replace(view.protection, reactive=replace(reactive, ratio=ratio))
    return replace(unprotected(view), protection=protection)


class _Model:
    """Readings as a sum of independent causes. An effect is (cause, sensor), for one std."""

    def __init__(self, view: View) -> None:
        with_battery = np.zeros(len(view.feeder.nodes), dtype=bool)
        if view.kind.meter:
            with_battery = np.isin(view.feeder.nodes, [*view.settings["beta_mw"]])
            view = _of_draws(view, with_battery)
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
        spread_q = _SPREAD * np.maximum(np.abs(feeder.load_q), self.spread)
        self.spread_q = np.where(reactive.metered, spread_q, 0.0)
        self.spread_q[with_battery] *= 1e-3
        self.own = float(self.spread[self.node])

        # Solar has no reactive power, but a battery's reactive draw follows its net active one.
        self.solar_ratio, solar_p = np.where(with_battery, reactive.ratio, 0.0), view.public.solar_p
        self.per_solar = self.per_mw + self.solar_ratio[:, None] * self.per_mvar
        self.seen = linear_form(observer, view.readings)
        if solar_p.any():
            self.seen += solar_p @ self.per_solar
        self.known: tuple[Floats, Floats] | None = None
        if view.other_load_p is not None and view.other_load_q is not None:
            self.known = (
                np.nan_to_num(view.other_load_p + solar_p - feeder.net_load_p),
                np.nan_to_num(view.other_load_q + solar_p * self.solar_ratio - feeder.load_q),
            )
            self.seen -= self._effect(*self.known)
            others = np.arange(len(size)) != self.node
            self.spread[others] = self.spread_q[others] = 0
        # An AC power flow that did not converge leaves no reading.
        self.missing = np.isnan(self.seen).any(axis=1)
        self.loads = self._load_effects(self.spread, self.spread_q)
        if view.ac:
            # Losses are not in the linear model. A sensor errs with all the power that it senses.
            sensed = size @ np.hypot(self.per_mw, self.per_mvar)
            self.loads = np.vstack([self.loads, np.diag(_AC_ERROR * sensed)])
        self.plan, privacy_noise = self._nominal_plan()
        self.seen = self.seen - self._bend(*self._drawn(self.plan))
        self.sensor_noise = np.diag(observer.noise * np.where(observer.is_voltage, 2, 1))
        self.noise = np.vstack([privacy_noise, self.sensor_noise])

    @cached_property
    def balance(self) -> Estimate:
        """DERs may do anything in their range, so their noise cancels wherever it can."""
        feeder, protection = self.view.feeder, self.view.protection
        low, high = (
            np.where(feeder.has_der, np.clip(limit, -self.total, self.total), 0.0)
            for limit in (feeder.p_min, feeder.p_max)
        )
        # Even a DER with no range can be out of service.
        spread = np.maximum((high - low) / np.sqrt(12), 1e-3 * np.abs(high))
        curtailable = list(feeder.curtailable)
        curtailed = self.view.public.solar_p[:, curtailable].std(axis=0)[:, None]
        effects = np.vstack(
            [self.loads, spread[:, None] * self.per_output, curtailed * self.per_mw[curtailable]]
        )
        if self._masks:
            # The grid shows the others' masked loads, which knowing their true ones does not give.
            others = feeder.has_der & (np.arange(len(spread)) != self.node)
            sigma = np.where(others, np.maximum(protection.sigma, 1e-3 * self.own), 0.0)
            sigma_q = np.maximum(protection.sigma_q, 1e-3 * sigma)
            sigma_q[~protection.reactive.metered] = 0
            effects = np.vstack([effects, self._load_effects(sigma, sigma_q)])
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
            self._apply(weights, self.seen - self._replanning - self._at_nominal(self.plan)),
            float(np.sum((effects @ weights) ** 2)),
            float(np.sum((self.noise @ weights) ** 2)),
        )

    @property
    def can_learn(self) -> bool:
        view, entries = self.view, 0
        if view.kind.dispatch.perturbs_lines:
            entries = view.feeder.has_der.sum() * view.protection.protected.sum()
        small = len(view.feeder.nodes) <= _MOST_NODES and entries <= _MOST_POLICY_ENTRIES
        return small and can_replay(view)

    def learned(self) -> Estimate:
        """A regression on the real mechanism, run twice at each of many loads from the prior."""
        view, replica, rng = self.view, self.replica, np.random.default_rng(0)
        shape = (affordable(replica.options, _TRAINING_LOADS), len(self.spread))
        change_p = self.spread * rng.standard_normal(shape)
        change_q = self.spread_q * rng.standard_normal(shape)
        change_q += view.protection.reactive.ratio * change_p
        change_p, change_q = change_p.repeat(2, axis=0), change_q.repeat(2, axis=0)
        target = change_p[:, self.node]
        # Each load is tried with the public series of some step, and with its known loads.
        if self.known is None:
            steps = np.linspace(0, len(self.seen) - 1, shape[0]).astype(int).repeat(2)
            others = [np.zeros_like(change_p)] * 2
        else:
            steps = rng.integers(len(self.seen), size=shape[0]).repeat(2)
            others = [load[steps] for load in self.known]
        public, feeder = view.public[steps], view.feeder
        load_p = feeder.net_load_p + change_p + others[0] - public.solar_p
        load_q = feeder.load_q + change_q + others[1] - public.solar_p * self.solar_ratio
        release = replica.release(load_p, load_q, fresh_normals(rng, *load_p.shape), public)
        trial = linear_form(view.observer, replica.read(view.observer, release, rng))
        trial += self._bend(release.drawn_p, release.drawn_q) - self._bend(*self._drawn(self.plan))
        trial += public.solar_p @ self.per_solar - self._effect(*others) - self._replanning[steps]
        unit = np.maximum(np.hypot(self.per_mw, self.per_mvar).max(axis=0), 1e-12)
        trial, real = trial / unit, (self.seen - self._replanning) / unit
        if self.known is not None:
            distance = sensor_distances(feeder, self.node)[0][: len(feeder.nodes)]
            near = np.argsort(distance, kind="stable")[:_TRAINING_OTHERS]
            trial = np.hstack([trial, self._summary(others[0], near)])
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

    @property
    def _masks(self) -> bool:
        """Whether the noise is on the loads. That of a user's function is taken to be."""
        return self.view.kind.dispatch.perturbs in (Perturbs.LOADS, Perturbs.UNKNOWN)

    def _nominal_plan(self) -> tuple[Floats, Floats]:
        """DER output at nominal load, (node,), and the effect of the privacy noise."""
        replica, protection = self.replica, self.view.protection
        loads = self.view.feeder.nominal_loads
        plans = replica.mechanism.linearise(*loads)
        if plans is not None and plans.planned[0]:
            return plans.output_p[0], plans.response(0) @ self.per_output
        if not self._masks:
            return replica.nonprivate.dispatch(*loads).planned_p[0], self.per_output[:0]
        calm = replica.mechanism.release(*loads, lambda _: 0 * loads[0], np.ones(1, dtype=int))
        return calm.planned_p[0], self._load_effects(protection.sigma, protection.sigma_q)

    @cached_property
    def _replanning(self) -> Floats:
        """(step, sensor): how each step's prices and sun move the plan for nominal load."""
        feeder, public, planner = self.view.feeder, self.view.public, self.replica.nonprivate
        moves = public.solar_p.any() or (public.price != feeder.cost[0]).any()
        if not (moves and (feeder.has_der.any() or feeder.curtailable)):
            return np.broadcast_to(0.0, self.seen.shape)
        usual, parts = planner.dispatch(*feeder.nominal_loads), []
        length = max(_BATCH_ENTRIES // len(feeder.nodes), 1)
        for first in shown(range(0, len(public), length), "following prices and sun"):
            batch = public[first : first + length]
            load_p = feeder.net_load_p - batch.solar_p
            plan = planner.dispatch(load_p, np.tile(feeder.load_q, (len(batch), 1)), batch)
            change_p = plan.drawn_p + batch.solar_p - usual.drawn_p
            parts.append(self._effect(change_p, plan.drawn_q - usual.drawn_q))
        return np.concatenate(parts)

    def _load_effects(self, std_p: Floats, std_q: Floats) -> Floats:
        return np.vstack([std_p[:, None] * self.per_load, std_q[:, None] * self.per_mvar])

    def _effect(self, change_p: Floats, change_q: Floats) -> Floats:
        return change_p @ self.per_mw + change_q @ self.per_mvar

    def _drawn(self, output: Floats) -> tuple[Floats, Floats]:
        """At nominal load, (1, node)."""
        load_p, load_q = self.view.feeder.nominal_loads
        return load_p - output, load_q - output * self.view.feeder.tan_phi

    def _at_nominal(self, output: Floats) -> Floats:
        observer, (drawn_p, drawn_q) = self.view.observer, self._drawn(output)
        unloaded = read_state(self.grid, observer, 0 * drawn_p, 0 * drawn_q)
        return linear_form(observer, unloaded) + self._effect(drawn_p, drawn_q)

    def _bend(self, drawn_p: Floats, drawn_q: Floats) -> Floats | float:
        """What AC physics, or a regulator's tap at its end, adds to the linear readings."""
        feeder, observer = self.view.feeder, self.view.observer
        if self.view.ac:
            flow = ac_flow(feeder, drawn_p, drawn_q)
            state = flow.flow_p, flow.flow_q, flow.voltage
        elif feeder.network and feeder.network.regulators:
            state = self.grid.settled(drawn_p, drawn_q).measured()
        else:
            return 0.0
        real = linear_form(observer, observer.read(feeder, *state))
        linear = linear_form(observer, read_state(self.grid, observer, drawn_p, drawn_q))
        return np.nan_to_num(real - linear)

    def _weights(self, effects: Floats) -> Floats:
        """Those of the conditional mean. Least squares keeps it exact where sensors repeat."""
        scale = np.linalg.norm(effects, axis=0)
        scale[scale == 0] = 1
        wanted = np.zeros(len(effects))
        wanted[self.node] = self.own
        return np.asarray(lstsq(effects / scale, wanted, cond=1e-10)[0] / scale)

    def _apply(self, weights: Floats, deviations: Floats) -> Floats:
        return np.where(self.missing, self.nominal, self.nominal + deviations @ weights)

    def _shrunk(
        self, load: Floats, variance: float, noise: float, prior: float | None = None
    ) -> Estimate:
        """The gain is the best one for an estimate freed of its noise, short of unit gain."""
        if variance <= noise:
            return Estimate(load, noise)
        gain = min(variance / (variance - noise), (prior or self.own**2) / variance)
        return Estimate(load, noise, gain)
