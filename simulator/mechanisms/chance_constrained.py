"""The paper's Algorithm 1: DER output is affine in the noise, and limits hold by chance."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InfeasibleError, InputError, listing
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import (
    LET_DERS_ABSORB,
    CannotProtectError,
    Linearisation,
    Mechanism,
    Moments,
    Normals,
    Protection,
    Release,
    Status,
)
from simulator.mechanisms.deterministic import Deterministic, as_linearisation, as_release
from simulator.mechanisms.floor import delta_floor
from simulator.mechanisms.options import MechanismOptions
from simulator.mechanisms.sampling import drop_last_bits, sample_until_feasible
from simulator.public_series import PublicSeries
from simulator.solving.conic import ConicSolver
from simulator.solving.joint import with_joint_chance
from simulator.solving.limits import Limits
from simulator.solving.memory import Memory, Packed
from simulator.solving.neighbours import unplanned_neighbours
from simulator.solving.outcome import Outcome, PolicyPlans
from simulator.solving.policy import Penalty, Policy, PolicySpace, cost_function, tail_factor
from simulator.solving.reuse import plan_policies

MAX_POLICY_ENTRIES = 300_000  # DERs times noisy lines; each policy holds a few times as many
MEASURING_GAP = 1e-7
_WITNESSES = 4  # recent policies under which a step may have room for its neighbours


class ChanceConstrained(Mechanism):
    def __init__(
        self,
        limits: Limits,
        protection: Protection,
        options: MechanismOptions,
        penalty: Penalty | None = None,
        noise: Floats | None = None,
    ) -> None:
        """`noise` is the σ put on each node's line; by default, its own customer's."""
        feeder = limits.feeder
        self.limits, self.protection, self.options = limits, protection, options
        noise = protection.sigma if noise is None else noise
        lines = np.flatnonzero(noise)
        _refuse_impossible(limits, protection, len(lines), options)
        eta = np.array([options.eta_generator, options.eta_voltage, options.eta_flow])
        z = np.maximum(-ndtri(eta), protection.reserve.max())[limits.kind]
        published = options.balance == "published"
        if published and len(set(limits.tan_phi[: limits.solar.start])) > 1:
            raise InputError('mechanism.balance = "published" needs one tanφ for all DERs.')
        if penalty is not None and penalty.weight == 0:
            penalty = None
        self.space = PolicySpace(limits, lines, noise[lines], z, penalty, published)
        self.nominal = limits.given(*feeder.nominal_loads)[0][0]
        if options.eta_joint is not None:
            self.space = with_joint_chance(self.space, options.eta_joint, self.nominal)
        self.solver = ConicSolver(self.space)
        self.memory: Memory | None = None

    def carry_over(self, packed: Packed | None = None) -> Memory:
        at_hand = self.memory.policies if self.memory else []
        self.memory = (
            Memory.unpack(packed, self.space, at_hand) if packed else Memory.of(self.anchor)
        )
        return self.memory

    @cached_property
    def anchor(self) -> Outcome:
        """The solve at nominal load and price, with no sun. It is public; planning starts there."""
        return self.solver.first_solve(self.nominal, self.limits.feeder.cost[0])

    def solver_at(self, price: float) -> ConicSolver:
        """The solver for one price of the substation."""
        return self.solver

    def plan(
        self, inputs: Floats, price: Floats | None = None, gap: float | None = None
    ) -> PolicyPlans:
        price = self.limits.prices(len(inputs)) if price is None else price
        memory = self.memory or Memory.of(self.anchor)
        return self.plan_from(
            memory if self.options.reuse else None, inputs, price, gap or self.options.gap
        )

    def plan_from(
        self, memory: Memory | None, inputs: Floats, price: Floats, gap: float
    ) -> PolicyPlans:
        """Plans that reuse this memory and add to it. With none, every step is solved."""
        return self.plan_on(self.solver, memory, inputs, price, gap)

    def plan_on(
        self, solver: ConicSolver, memory: Memory | None, inputs: Floats, price: Floats, gap: float
    ) -> PolicyPlans:
        if memory is not None:
            return plan_policies(solver, inputs, price, gap, memory)
        from simulator.solving.direct import solve_policies  # cvxpy is slow to import

        return solve_policies(solver, inputs, self.anchor, price)

    def release(
        self,
        load_p: Floats,
        load_q: Floats,
        normals: Normals,
        limit: Ints,
        public: PublicSeries | None = None,
    ) -> Release:
        limits = self.limits
        inputs, price = limits.given(load_p, load_q, public)
        plans = self.plan(inputs, price)
        mean, mixtures = limits.state(plans.output, inputs), plans.mixtures
        flow_std, u_std = (np.zeros_like(mean[:, part]) for part in (limits.flow_p, limits.voltage))
        floor = np.ones_like(load_p)
        for stack in mixtures.stacks:
            steps, states = stack.steps, limits.response(stack.outputs)
            flow_std[steps] = flows = stack.std(states[..., limits.flow_p])
            u_std[steps] = stack.std(states[..., limits.voltage])
            own = flows[..., : load_p.shape[1]]
            floor[steps] = delta_floor(self.space, self.protection, stack, states, mean[steps], own)
        short = plans.feasible & self._falls_short(flow_std).any(axis=1)

        def attempt(steps: Ints, draw: int) -> tuple[Floats, Floats]:
            output = plans.output[steps] + mixtures.respond(
                normals(draw)[:, self.space.lines], steps
            )
            return output, limits.violation_at(output, inputs[steps])

        ready = np.flatnonzero(plans.feasible & ~short)
        draws = sample_until_feasible(attempt, plans.output, ready, limit)
        release = as_release(limits, inputs, price, plans, draws.output)
        draws.mark(release, self.options)
        drop_last_bits(release, limits, self.protection)
        release.status[short] = Status.SHORT_NOISE
        voltage_std = u_std / (2 * np.sqrt(np.maximum(mean[:, limits.voltage], 1e-12)))
        details = {"flow_p_std": flow_std[:, 1:], "voltage_std": voltage_std}
        return replace(release, floor=floor, details=details)

    def _falls_short(self, flow_std: Floats) -> Bools:
        sigma = self.protection.sigma
        return flow_std[..., : len(sigma)] < sigma * (1 - 1e-12)

    def unplanned_neighbours(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Bools:
        """Planning here starts from a copy of the memory, so it changes no release."""
        limits, customers = self.limits, np.flatnonzero(self.protection.protected)
        inputs, price = limits.given(load_p, load_q, public)
        memory = (self.memory or Memory.of(self.anchor)).copy()

        def has_plan(neighbours: Floats, steps: Ints) -> Bools:
            plans = self.plan_from(memory, neighbours, price[steps], self.options.gap)
            for stack in plans.mixtures.stacks:
                std = stack.std(limits.response(stack.outputs)[..., limits.own_flow])
                plans.feasible[stack.steps[self._falls_short(std).any(axis=2)]] = False
            return plans.feasible

        # A line with no noise of its own has enough only if the plan that is chosen says so.
        any_plan_serves = len(self.space.lines) == len(customers)
        known = dict.fromkeys([*memory.policies[-_WITNESSES:][::-1], self.anchor.policy])
        witnesses = [policy for policy in known if policy and any_plan_serves]
        found = np.zeros(load_p.shape, dtype=bool)
        found[:, customers] = unplanned_neighbours(
            limits, inputs, *self._secret_changes, witnesses, has_plan
        )
        return found

    @cached_property
    def _secret_changes(self) -> tuple[Floats, Floats]:
        """Each customer's β as a change in the inputs, and the most that one moves each limit."""
        protection = self.protection
        customers = np.flatnonzero(protection.protected)
        change = (customers[:, None] == np.arange(len(protection.beta))) * protection.beta
        changes = self.limits.given(change, change * protection.reactive.ratio)[0]
        return changes, self.limits.push(changes)

    def _solve(self, load_p: Floats, load_q: Floats, public: PublicSeries | None) -> Outcome:
        (inputs,), (price,) = self.limits.given(load_p, load_q, public)
        anchor = self.anchor
        if np.array_equal(inputs, self.nominal) and price == self.limits.feeder.cost[0]:
            return anchor
        return self.solver_at(price).solve(inputs, price, anchor.rows, anchor.responding)

    def has_plan(self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None) -> bool:
        if (policy := self._solve(load_p, load_q, public).policy) is None:
            return False
        return not self._falls_short(np.linalg.norm(policy.state, axis=0)[self.limits.flow_p]).any()

    def require_plan(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> tuple[Floats, Policy]:
        limits, outcome = self.limits, self._solve(load_p, load_q, public)
        if outcome.output is None or outcome.policy is None:
            Deterministic(limits, self.options).require_plan(load_p, load_q, public)
            why = self.solver.explain(limits.given(load_p, load_q, public)[0][0], outcome)
            absorb = f" {LET_DERS_ABSORB}, if they can." if (limits.lower >= 0).all() else ""
            raise InfeasibleError(
                f"no private plan is feasible: {why}. Lower their β, raise ε, or widen those "
                f"limits; `dpopf budget` finds the largest β.{absorb}"
            )
        std = np.linalg.norm(outcome.policy.state, axis=0)
        if (short := self._falls_short(std[limits.flow_p])).any():
            names = (repr(limits.feeder.nodes[node]) for node in np.flatnonzero(short))
            raise InfeasibleError(
                f"the plan leaves less noise than σ on the protected lines {listing(names)}. "
                "Add them to mechanism.noisy_lines."
            )
        return outcome.output[None], outcome.policy

    def moments(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Moments:
        limits = self.limits
        inputs, price = limits.given(load_p, load_q, public)
        output, policy = self.require_plan(load_p, load_q, public)
        mean, std = limits.state(output, inputs)[0], np.linalg.norm(policy.state, axis=0)
        settled = limits.grid.settled(*limits.drawn(output, inputs))
        mean[limits.flow_p], mean[limits.flow_q] = settled.flow_p[0], settled.flow_q[0]
        mean[limits.voltage] = np.maximum(settled.voltage[0], 1e-6)
        std[limits.voltage] /= 2 * mean[limits.voltage]
        costs = cost_function(limits, price[0])
        cost, spread = float(mean @ costs), float(np.linalg.norm(policy.state @ costs))
        cvar = cost + spread * tail_factor(self.options.tail)
        return Moments(cost, spread, cvar, self._by_name(mean), self._by_name(std))

    def _by_name(self, state: Floats) -> dict[str, Floats]:
        limits = self.limits
        generation = limits.at_nodes(state[None, : len(limits.ders)])[0]
        generation[0] = state[limits.flow_p.start]
        return {
            "generation_p": generation,
            "flow_p": state[limits.flow_p],
            "flow_q": state[limits.flow_q],
            "voltage": state[limits.voltage],
        }

    def linearise(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Linearisation:
        inputs, price = self.limits.given(load_p, load_q, public)
        plans = self.plan(inputs, price, min(self.options.gap, MEASURING_GAP))
        return as_linearisation(self.limits, inputs, plans, plans.mixtures.response)


def _refuse_impossible(
    limits: Limits, protection: Protection, noises: int, options: MechanismOptions
) -> None:
    feeder = limits.feeder
    if limits.solar.start * noises > MAX_POLICY_ENTRIES:
        raise InputError(
            f"{options.kind} is too large to solve here: {limits.solar.start:,} DERs times "
            f"{noises:,} noisy lines is over the limit of {MAX_POLICY_ENTRIES:,}. Use "
            'mechanism.kind = "masked", which is an LP at any size, or protect fewer customers.'
        )
    customers = np.flatnonzero(protection.protected)
    movable = limits.ders[limits.upper > limits.lower]
    stranded = customers[~feeder.below(customers, movable).any(axis=1)]
    if len(stranded):
        raise CannotProtectError(
            feeder.nodes,
            stranded,
            "no DER at or below their node can make the noise. Add one under [ders], or leave "
            "them out of privacy.customers.",
        )


def build(feeder: Feeder, protection: Protection, options: MechanismOptions) -> ChanceConstrained:
    return ChanceConstrained(Limits(feeder), protection, options)
