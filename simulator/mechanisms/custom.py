"""A researcher's own dispatch mechanism: one Python function, given as `mechanism.function`."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, function_name
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import (
    CannotProtectError,
    Mechanism,
    Moments,
    Normals,
    Protection,
    Release,
    Status,
)
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.options import MechanismOptions
from simulator.mechanisms.sampling import (
    drop_last_bits,
    generation_cost,
    sample_moments,
    sample_release,
)
from simulator.public_series import PublicSeries, steady_series
from simulator.solving.limits import Limits

_TOLERANCE = 1e-7  # of the feeder's unit of power

_first_step: ContextVar[int | None] = ContextVar("first_step", default=None)


@contextmanager
def counting_from(first: int) -> Iterator[None]:
    """Have errors name steps of the run, for a batch that begins at step `first`."""
    token = _first_step.set(first)
    try:
        yield
    finally:
        _first_step.reset(token)


@dataclass(frozen=True)
class Draws:
    """What each node takes from the grid, which is what a mechanism of your own returns.

    Each node's DER makes up the difference between its load and its draw. If that takes a DER or
    a line past a limit, the step is released all the same, with the status ``VIOLATED``.

    Attributes
    ----------
    p : ndarray, (step, node)
        Active power, in MW.
    q : ndarray, (step, node)
        Reactive power, in Mvar.
    curtailed_p : ndarray, (step, node), optional
        The part of `p` that comes from turning solar down, in MW.
    """

    p: Floats
    q: Floats
    curtailed_p: Floats | None = None


@dataclass(frozen=True, eq=False)
class MechanismBatch:
    """What a mechanism of your own is given: some steps, one in each row.

    Each row of the answer must follow from that row alone. Steps are worked out ahead and may be
    asked for again, and `solve` and `audit` give rows that are not consecutive.

    Attributes
    ----------
    load_p, load_q : ndarray, (step, node)
        The secret loads, in MW net of solar and in Mvar. Column 0 is the substation.
    beta : ndarray, (node,)
        The change of load to hide, in MW. It is zero where nobody is protected, or a budget has
        run out.
    sigma : ndarray, (node,)
        β/μ in MW: the Gaussian noise on a load that would spend the declared μ. If none is
        declared, it is the noise that ``[privacy]`` asks for.
    public : PublicSeries
        The prices, sun and clock of these steps.
    feeder : Feeder
        The feeder as events have left it, with its `nodes` and its DERs' `p_min` and `p_max`.
    """

    load_p: Floats
    load_q: Floats
    beta: Floats
    sigma: Floats
    public: PublicSeries
    feeder: Feeder
    _normals: Normals = field(repr=False)
    _mechanism: "Custom" = field(repr=False)

    def normals(self, sample: int = 0) -> Floats:
        """Standard normal noise that depends on the seed, the step and the node alone.

        Parameters
        ----------
        sample : int
            Which of the independent samples to take: 0, 1, 2 and so on.

        Returns
        -------
        ndarray, (step, node)
        """
        return np.array(self._normals(sample))

    def dispatch(
        self, load_p: ArrayLike, load_q: ArrayLike | None = None, reserve_p: ArrayLike = 0.0
    ) -> Draws:
        """Solve the non-private optimal power flow for loads of your choosing.

        Parameters
        ----------
        load_p : array_like, (step, node)
            The active loads to plan for, in MW net of solar.
        load_q : array_like, (step, node), optional
            The reactive loads, in Mvar. By default they follow `load_p` at each node's public
            ratio, except that a reactive load which is metered apart stays the true one.
        reserve_p : array_like, (node,)
            The room that each DER keeps free either way, in MW, so that it can carry noise.

        Returns
        -------
        Draws
            Those loads less the DERs' planned output. A step with no feasible plan gets the
            nearest one.
        """
        shape, reactive = self.load_p.shape, self._mechanism.protection.reactive
        active = _finite(load_p, shape, "the load_p given to dispatch")
        if load_q is None:
            following = reactive.of(active + self.public.solar_p)
            load_q = np.where(reactive.metered, self.load_q, following)
        planner = self._mechanism.planner(np.broadcast_to(reserve_p, shape[1:]))
        plan = planner.dispatch(
            active, _finite(load_q, shape, "the load_q given to dispatch"), self.public
        )
        return Draws(plan.drawn_p, plan.drawn_q, plan.curtailed_p)


class _BadAnswerError(ValueError):
    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


class Custom(Mechanism):
    def __init__(self, feeder: Feeder, protection: Protection, options: MechanismOptions) -> None:
        self.limits, self.protection, self.options = Limits(feeder), protection, options
        bare = np.flatnonzero(protection.protected & ~feeder.has_der)
        if len(bare):
            raise CannotProtectError(
                feeder.nodes,
                bare,
                "with no DER behind their own meter, their draw is their load. Add one under "
                "[ders], or leave them out of privacy.customers.",
            )

    def planner(self, reserve_p: Floats) -> Deterministic:
        limits = self.limits
        reserve_q = np.abs(self.protection.reactive.ratio) * reserve_p
        within, small = limits.keeping(reserve_p, reserve_q)
        if len(small):
            raise _BadAnswerError(
                f"the DER at {limits.feeder.nodes[small[0]]!r} cannot keep "
                f"{reserve_p[small[0]]:.3g} MW free either way. Lower reserve_p, or enlarge it"
            )
        return Deterministic(limits, self.options, within)

    def release(
        self,
        load_p: Floats,
        load_q: Floats,
        normals: Normals,
        limit: Ints,
        public: PublicSeries | None = None,
    ) -> Release:
        feeder, protection, steps = self.limits.feeder, self.protection, len(load_p)
        if public is None:
            public = steady_series(np.zeros(steps, dtype=int), feeder.cost[0], len(feeder.nodes))
        batch = MechanismBatch(
            load_p, load_q, protection.beta, protection.sigma, public, feeder, normals, self
        )
        try:
            draws = self._answer(batch)
        except Exception as error:
            raise self._explained(batch, error) from error

        curtailed = 0.0 if draws.curtailed_p is None else draws.curtailed_p
        output_p = np.where(feeder.has_der, load_p + curtailed - draws.p, 0.0)
        output_q = np.where(feeder.has_der, load_q - draws.q, 0.0)
        violation = self._violation(draws, output_p, output_q)
        grid = self.limits.grid
        supply = grid.supply(draws.p, draws.q) + grid.extra_supply(draws.p, draws.q)
        release = Release(
            output_p=output_p,
            output_q=output_q,
            drawn_p=draws.p,
            drawn_q=draws.q,
            planned_p=output_p.copy(),
            status=np.where(violation > 0, Status.VIOLATED, Status.RELEASED),
            draws=np.ones(steps, dtype=int),
            expected_cost=generation_cost(feeder, output_p, supply, public),
            gap=np.full(steps, np.nan),  # nothing is proved of its cost
            violation=violation,
            floor=np.broadcast_to(0.0, load_p.shape),
            curtailed_p=draws.curtailed_p,
        )
        drop_last_bits(release, self.limits, protection)
        return release

    def _answer(self, batch: MechanismBatch) -> Draws:
        """The function's draws, checked. It gets copies, so it cannot change the run's loads."""
        feeder, shape = batch.feeder, batch.load_p.shape
        secrets = ("load_p", "load_q", "beta", "sigma")
        copies: dict[str, Any] = {name: getattr(batch, name).copy() for name in secrets}
        answer = self.options.function(replace(batch, **copies))
        if not isinstance(answer, Draws):
            raise _BadAnswerError(
                f"it returned a {type(answer).__name__}. Return what batch.dispatch gives, or "
                "simulator.Draws(p, q)"
            )
        draw_p, draw_q = _finite(answer.p, shape, "its p"), _finite(answer.q, shape, "its q")
        curtailed: Floats = np.zeros(shape)
        if answer.curtailed_p is not None:
            curtailed = _finite(answer.curtailed_p, shape, "its curtailed_p")
        slack = _TOLERANCE * self.limits.unit
        may_curtail = np.isin(np.arange(shape[1]), feeder.curtailable)
        too_much = curtailed > np.where(may_curtail, batch.public.solar_p, 0.0) + slack
        _refuse(too_much | (curtailed < -slack), feeder, "has no such solar to turn down")
        moved = np.hypot(draw_p - curtailed - batch.load_p, draw_q - batch.load_q) > slack
        _refuse(moved & ~feeder.has_der, feeder, "has no DER, so it must draw its own load")
        return Draws(draw_p, draw_q, curtailed if feeder.curtailable else None)

    def _explained(self, batch: MechanismBatch, error: Exception) -> InputError:
        if isinstance(error, _BadAnswerError):
            row, cause = error.row, str(error)
        else:
            row, cause = self._first_failure(batch), f"it raised {error!r}. Mend the function"
        first = _first_step.get()
        where = "at nominal load" if first is None else f"at step {first + row:,}"
        name = function_name(self.options.function)
        return InputError(f"mechanism.function {name}, {where}: {cause}.")

    def _first_failure(self, batch: MechanismBatch) -> int:
        """The row that the function first fails on, found by giving it fewer and fewer."""
        works, fails = 0, len(batch.load_p)
        while fails - works > 1:
            rows = (works + fails) // 2
            try:
                self._answer(_head(batch, rows))
                works = rows
            except Exception:
                fails = rows
        return works

    def _violation(self, draws: Draws, output_p: Floats, output_q: Floats) -> Floats:
        feeder = self.limits.feeder
        excess = np.maximum(
            np.maximum(output_p - feeder.p_max, feeder.p_min - output_p),
            np.maximum(output_q - feeder.q_max, feeder.q_min - output_q),
        )[:, 1:].max(axis=1, initial=0)
        excess[excess < _TOLERANCE * self.limits.unit] = 0
        return np.maximum(excess, self.limits.grid_violation(draws.p, draws.q))

    def require_plan(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> None:
        Deterministic(self.limits, self.options).require_plan(load_p, load_q, public)

    def moments(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Moments:
        release = sample_release(self, load_p, load_q, public)
        return sample_moments(self.limits, release, self.options.tail, public)


def _head(batch: MechanismBatch, rows: int) -> MechanismBatch:
    return replace(
        batch,
        load_p=batch.load_p[:rows],
        load_q=batch.load_q[:rows],
        public=batch.public[:rows],
        _normals=lambda sample: batch.normals(sample)[:rows],
    )


def _finite(values: ArrayLike, shape: tuple[int, ...], what: str) -> Floats:
    array = np.array(values, dtype=float)
    if array.shape != shape:
        raise _BadAnswerError(
            f"{what} has the shape {array.shape}. Give it {shape}, which is (step, node)"
        )
    if len(rows := np.flatnonzero(~np.isfinite(array).all(axis=1))):
        raise _BadAnswerError(f"{what} holds NaN or infinity. Give finite power", int(rows[0]))
    return array


def _refuse(wrong: Any, feeder: Feeder, cause: str) -> None:
    if wrong.any():
        row, node = np.argwhere(wrong)[0]
        raise _BadAnswerError(f"node {feeder.nodes[node]!r} {cause}", int(row))


build = Custom
