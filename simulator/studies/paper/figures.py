"""Figures 3 to 5, drawn."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InfeasibleError
from simulator.grid.feeder import Feeder
from simulator.grid.lindistflow import LinDistFlow
from simulator.mechanisms.base import Release
from simulator.report import style
from simulator.solving.policy import cost_function
from simulator.studies.paper.printed import SAMPLES
from simulator.studies.paper.setting import TENTH, NoisyPlan, first_samples, moments, nominal, study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS = 500
_PAPER_LOAD = 2.35  # MW at node 7; another customer's β is scaled by their load over this
_HALVINGS = 10


def example_customer(feeder: Feeder) -> tuple[int, float]:
    """The paper's node 7, or else the farthest customer; and the scale of their β."""
    loaded = [node for node in range(1, len(feeder.nodes)) if feeder.load_p[node] > 0]
    node = max(loaded, key=lambda node: (feeder.nodes[node] == "7", feeder.depth[node]))
    return node, float(feeder.load_p[node]) / _PAPER_LOAD


def periodic_release(feeder: Feeder, beta: float, kind: str) -> tuple[Floats, Floats, Release]:
    """The loads of the paper's example, and one sample at each. All steps have a plan."""
    name = feeder.nodes[example_customer(feeder)[0]]
    setting = study(
        feeder,
        {"beta_mw": {name: beta}},
        time={"start": "2016-01-01T00:00:00", "step": "15min", "steps": _STEPS},
        loads=[{"nodes": [name], "pattern": "periodic", "reactive": "fixed"}],
        mechanism={"kind": kind, "on_infeasible": "record"},
    )
    loads = setting.loads.batch(0, _STEPS)
    release = first_samples(setting.mechanism(), loads.load_p, loads.load_q)
    if release.failed.any():
        raise InfeasibleError(f"some steps have no plan when customer {name!r} has β = {beta:g} MW")
    return loads.load_p, loads.load_q, release


@lru_cache(maxsize=1)
def largest_beta(feeder: Feeder) -> float:
    """1.2 MW, whose noise hides the periodic load from the eye, halved until the DERs carry it."""
    beta = 1.2 * example_customer(feeder)[1]
    for _ in range(_HALVINGS):
        try:
            periodic_release(feeder, beta, "chance-constrained")
        except InfeasibleError:
            beta /= 2
        else:
            break
    return beta


def figure_3(feeder: Feeder) -> "Figure":
    """The flow and voltage of a customer with a periodic load, for growing β."""
    node, scale = example_customer(feeder)
    largest, grid = largest_beta(feeder), LinDistFlow(feeder)
    smallest = min(0.07 * scale, largest / 4)
    middle = float(f"{math.sqrt(smallest * largest):.1g}")
    figure, panels = style.new_figure(2, 4, (11.5, 5.2), sharex=True)
    steps = np.arange(_STEPS)
    for column, beta in enumerate((0.0, smallest, middle, largest)):
        kind = "chance-constrained" if beta else "deterministic"
        load_p, load_q, release = periodic_release(feeder, beta or smallest, kind)
        mean = grid.state(load_p - release.planned_p, load_q - release.planned_p * feeder.tan_phi)
        released = grid.state(release.drawn_p, release.drawn_q)
        pair = panels[column], panels[column + 4]
        for axes, name, at in zip(pair, ("flow_p", "voltage"), (node - 1, node), strict=True):
            centre = getattr(mean, name)[:, node]
            if beta:
                reach = 3 * release.details[f"{name}_std"][:, at]
                band = centre - reach, centre + reach
                axes.fill_between(steps, *band, color=style.PALE_BLUE, lw=0, label="±3 std")
                sample = getattr(released, name)[:, node]
                axes.plot(steps, sample, color=style.RED, lw=0.5, label="released")
            axes.plot(steps, centre, color=style.BLUE, lw=1.3, label="mean")
        style.title(pair[0], f"β = {beta:.3g} MW" if beta else "Non-private")
        pair[1].set_xlabel("step")
    name = style.short(feeder.nodes[node])
    panels[0].set_ylabel(f"active flow of line {name}, MW", **style.LITERAL)
    panels[4].set_ylabel(f"voltage at node {name}, pu", **style.LITERAL)
    style.legend(figure)
    return figure


def adjacent_flows(feeder: Feeder, delta: float) -> tuple[float, list[Floats]]:
    """β, and samples of the customer's own flow at their load less β, as it is, and plus β."""
    node, scale = example_customer(feeder)
    beta = min(0.3 * scale, largest_beta(feeder))
    mechanism = study(feeder, {"beta_mw": {feeder.nodes[node]: beta}, "delta": delta}).mechanism()
    flows: list[Floats] = []
    for shift in (-beta, 0.0, beta):
        load_p, load_q = nominal(feeder)
        load_p[0, node] += shift
        plan = NoisyPlan.of(mechanism, load_p, load_q)
        # Each load takes the next samples, so that the three sets are independent.
        states = np.vstack(list(plan.states(SAMPLES * (len(flows) + 1))))[-SAMPLES:]
        flows.append(states[:, plan.mechanism.limits.flow_p.start + node])
    return beta, flows


def figure_4(feeder: Feeder) -> "Figure":
    """The density of the customer's own flow on three adjacent loads."""
    figure, panels = style.new_figure(1, 2, (9, 3.6), sharex=True, sharey=True)
    name = style.short(feeder.nodes[example_customer(feeder)[0]])
    looks = (("load − β", style.RED), ("load", style.BLUE), ("load + β", style.GREEN))
    for axes, delta in zip(panels, (0.75, 0.07), strict=True):
        beta, flows = adjacent_flows(feeder, delta)
        edges = np.histogram_bin_edges(np.concatenate(flows), 50)
        for flow, (label, colour) in zip(flows, looks, strict=True):
            density = np.histogram(flow, edges, density=True)[0]
            axes.stairs(density, edges, color=colour, alpha=0.18, fill=True)
            axes.stairs(density, edges, color=colour, lw=1.3, label=label)
        style.title(axes, f"δ = {delta:g}, β = {beta:.3g} MW")
        axes.set_xlabel(f"active flow of line {name}, MW", **style.LITERAL)
    panels[0].set_ylabel("density")
    style.legend(figure)
    return figure


def figure_5(feeder: Feeder, balances: tuple[str, ...]) -> "Figure":
    """The density of the optimality loss at θ = 0, under each balance rule."""
    size = (1.5 + 4 * len(balances), 3.6)
    figure, panels = style.new_figure(1, len(balances), size, sharex=True, sharey=True)
    base = moments(feeder, kind="deterministic").expected_cost
    for axes, balance in zip(panels, balances, strict=True):
        mechanism = study(feeder, TENTH, mechanism={"balance": balance}).mechanism()
        plan = NoisyPlan.of(mechanism, *nominal(feeder))
        noise = np.vstack(list(plan.states(SAMPLES))) - plan.mean
        noise_cost = noise @ cost_function(plan.mechanism.limits)
        extra = mechanism.moments(*nominal(feeder)).expected_cost + noise_cost - base
        loss = np.sort(100 * extra / abs(base) if base else extra)
        half = max(np.ptp(loss) / 2, 1e-6)  # equal prices leave the cost no spread
        edges = (loss[0] + loss[-1]) / 2 + np.linspace(-half, half, 51)
        density = np.histogram(loss, edges, density=True)[0]
        axes.stairs(density, edges, color=style.PALE_BLUE, fill=True)
        axes.stairs(density, edges, color=style.BLUE, lw=1.3)
        axes.axvline(loss.mean(), color=style.INK, label="mean")
        worst = loss[-SAMPLES // 10 :].mean()
        axes.axvline(worst, color=style.RED, ls="--", label="mean of the worst 10% (CVaR)")
        style.title(axes, f"{balance.capitalize()} balance rule, {SAMPLES:,} samples")
        axes.set_xlabel(f"optimality loss, {'%' if base else '$/h'}", **style.LITERAL)
    panels[0].set_ylabel("density")
    style.legend(figure)
    return figure
