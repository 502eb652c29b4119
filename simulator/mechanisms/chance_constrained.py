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
from simulator.mechanisms.deterministic import Deterministic, as_release
from simulator.mechanisms.floor import delta_floor
from simulator.mechanisms.options import MechanismOptions
from simulator.mechanisms.sampling import draw_until_feasible, drop_last_bits
from simulator.public_series import PublicSeries
from simulator.solving.conic import ConicSolver
from simulator.solving.direct import solve_policies
from simulator.solving.joint import with_joint_chance
from simulator.solving.limits import Limits
from simulator.solving.memory import Memory, Packed
from simulator.solving.neighbours import unplanned_neighbours
from simulator.solving.outcome import Outcome
from simulator.solving.policy import Penalty, Policy, PolicySpace, cost_function, tail_factor
from simulator.solving.reuse import Plans
from simulator.solving.reuse_policies import plan_policies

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
        if published and len(set(feeder.tan_phi[limits.ders])) > 1:
            raise InputError('mechanism.balance = "published" needs one tanφ for all DERs.')
        if penalty is not None and penalty.weight == 0:
            penalty = None
        self.space = PolicySpace(limits, lines, noise[lines], z, penalty, published)
        self.nominal = np.r_[feeder.net_load_p, feeder.load_q]
        if options.eta_joint is not None:
            self.space = with_joint_chance(self.space, options.eta_joint, self.nominal)
        self.solver = ConicSolver(self.space)
        self.memory: Memory | None = None

    def carry_over(self, packed: Packed | None = None) -> Memory:
        self.memory = Memory.unpack(packed, self.space) if packed else Memory.of(self.anchor)
        return self.memory

    @cached_property
    def anchor(self) -> Outcome:
        """The solve at nominal load. It is public, and planning starts from it."""
        return self.solver.first_solve(self.nominal)

    def plan(self, inputs: Floats, gap: float | None = None) -> Plans:
        if self.options.reuse:
            memory = self.memory or Memory.of(self.anchor)
            return plan_policies(self.solver, inputs, gap or self.options.gap, memory)
        return solve_policies(self.solver, inputs, self.anchor)

    def release(
        self,
        load_p: Floats,
        load_q: Floats,
        normals: Normals,
        limit: Ints,
        public: PublicSeries | None = None,
    ) -> Release:
        limits, inputs = self.limits, np.hstack([load_p, load_q])
        plans = self.plan(inputs)
        mean = limits.state(plans.output, inputs)
        flow_std, u_std = (np.zeros_like(mean[:, part]) for part in (limits.flow_p, limits.voltage))
        mixture_of, position = np.zeros((2, len(inputs)), dtype=int)
        floor = np.ones_like(load_p)
        for number, mixture in enumerate(plans.mixtures):
            steps = mixture.steps
            flow_std[steps], u_std[steps] = mixture.std(limits.flow_p), mixture.std(limits.voltage)
            mixture_of[steps], position[steps] = number, np.arange(len(steps))
            floor[steps] = delta_floor(
                self.space,
                self.protection,
                mixture,
                mean[steps],
                flow_std[steps, : load_p.shape[1]],
            )
        short = plans.feasible & self._falls_short(flow_std).any(axis=1)

        def attempt(steps: Ints, draw: int) -> tuple[Floats, Floats]:
            noise, output = normals(draw)[steps][:, self.space.lines], plans.output[steps]
            order = np.argsort(mixture_of[steps], kind="stable")
            numbers, starts = np.unique(mixture_of[steps][order], return_index=True)
            for number, part in zip(numbers, np.split(order, starts[1:]), strict=True):
                output[part] += plans.mixtures[number].respond(noise[part], position[steps[part]])
            return output, limits.violation(limits.state(output, inputs[steps]))

        ready = np.flatnonzero(plans.feasible & ~short)
        draws = draw_until_feasible(attempt, plans.output, ready, limit)
        release = as_release(limits, inputs, plans, draws.output)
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
        protection, limits = self.protection, self.limits
        customers = np.flatnonzero(protection.protected)
        change = (customers[:, None] == np.arange(load_p.shape[1])) * protection.beta
        changes = np.hstack([change, change * protection.reactive.ratio])
        memory = (self.memory or Memory.of(self.anchor)).copy()

        def has_plan(inputs: Floats, public: PublicSeries | None = None) -> Bools:
            plans = plan_policies(self.solver, inputs, self.options.gap, memory)
            for mixture in plans.mixtures:
                short = self._falls_short(mixture.std(limits.own_flow)).any(axis=1)
                plans.feasible[mixture.steps[short]] = False
            return plans.feasible

        # A line with no noise of its own has enough only if the plan that is chosen says so.
        any_plan_serves = len(self.space.lines) == len(customers)
        known = dict.fromkeys([*memory.policies[-_WITNESSES:][::-1], self.anchor.policy])
        witnesses = [policy for policy in known if policy and any_plan_serves]
        found = np.zeros(load_p.shape, dtype=bool)
        inputs = np.hstack([load_p, load_q])
        found[:, customers] = unplanned_neighbours(limits, inputs, changes, witnesses, has_plan)
        return found

    def _solve(self, inputs: Floats) -> Outcome:
        anchor = self.anchor
        if np.array_equal(inputs, self.nominal):
            return anchor
        return self.solver.solve(inputs, anchor.rows, anchor.responding)

    def has_plan(self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None) -> bool:
        if (policy := self._solve(np.r_[load_p[0], load_q[0]]).policy) is None:
            return False
        return not self._falls_short(np.linalg.norm(policy.state, axis=0)[self.limits.flow_p]).any()

    def require_plan(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> tuple[Floats, Policy]:
        limits, inputs = self.limits, np.hstack([load_p, load_q])
        outcome = self._solve(inputs[0])
        if outcome.output is None or outcome.policy is None:
            Deterministic(limits, self.options).require_plan(load_p, load_q, public)
            absorb = f" {LET_DERS_ABSORB}, if they can." * bool((limits.lower >= 0).all())
            raise InfeasibleError(
                f"no private plan is feasible: {self.solver.explain(inputs[0], outcome)}. Lower "
                "their β, raise ε, or widen those limits; `dpopf budget` finds the largest β."
                + absorb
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
        limits, inputs = self.limits, np.hstack([load_p, load_q])
        output, policy = self.require_plan(load_p, load_q, public)
        mean, std = limits.state(output, inputs)[0], np.linalg.norm(policy.state, axis=0)
        mean[limits.voltage] = np.sqrt(np.maximum(mean[limits.voltage], 1e-12))
        std[limits.voltage] /= 2 * mean[limits.voltage]
        cost = float(limits.cost(output, inputs)[0])
        spread = float(np.linalg.norm(policy.state @ cost_function(limits)))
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
        plans = self.plan(np.hstack([load_p, load_q]), min(self.options.gap, MEASURING_GAP))
        mixes = {
            int(step): (mixture.policies, weights)
            for mixture in plans.mixtures
            for step, weights in zip(mixture.steps, mixture.weights, strict=True)
        }

        def response(step: int) -> Floats:
            policies, weights = mixes[step]
            return self.limits.at_nodes(np.tensordot(weights, [p.output for p in policies], 1))

        return Linearisation(plans.feasible, self.limits.at_nodes(plans.output), response)


def _refuse_impossible(
    limits: Limits, protection: Protection, noises: int, options: MechanismOptions
) -> None:
    feeder = limits.feeder
    if len(limits.ders) * noises > MAX_POLICY_ENTRIES:
        raise InputError(
            f"{options.kind} is too large to solve here: {len(limits.ders):,} DERs times "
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
