"""Loads and generators as customers: their connections, their models and their nominal draws."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from simulator.errors import InputError, listing
from simulator.grid.load_curves import PARAMETERS, power_factors
from simulator.grid.readers.opendss.engine import Engine, elements, is_delta, phasors, stated
from simulator.grid.readers.opendss.rules import GENERATORS
from simulator.grid.readers.opendss.script import Session

# The load model that stands for a generator's, where that is not constant power: an impedance, and
# constant active power with a fixed reactance.
_LOAD_MODELS = {2: 2, 5: 3}


@dataclass(frozen=True)
class Customer:
    element: str  # such as load.611 or pvsystem.roof
    bus: str
    conductors: tuple[int, ...]  # the bus's nodes that it is connected to; 0 is ground
    phases: int
    delta: bool
    kv: float
    curve: tuple[float, ...]  # as `load_curves.PARAMETERS` lists them
    drawn: complex = 0j  # kW and kvar, at rated voltage
    holds_voltage: bool = False  # a generator whose reactive power follows its voltage
    supplied: bool = True

    @property
    def name(self) -> str:
        return self.element.removeprefix("load.")

    @property
    def is_load(self) -> bool:
        return self.element.startswith("load.")

    @property
    def load(self) -> str:
        """The OpenDSS load that stands for it once the circuit is frozen."""
        return self.name if self.is_load else f"dpopf_{self.element.replace('.', '_')}"

    @property
    def legs(self) -> list[tuple[int, int]]:
        """Pairs of positions in `conductors`."""
        last = len(self.conductors) - 1
        ring = list(pairwise([*range(last + 1), 0]))
        return ring[: self.phases] if self.delta else [(k, last) for k in range(self.phases)]

    @property
    def leg_kv(self) -> float:
        return self.kv / 3**0.5 if self.phases in (2, 3) and not self.delta else self.kv

    def freezing(self) -> list[str]:
        """Commands that leave a load in its place which draws this much, whatever else is set."""
        power = f"kw={self.drawn.real!r} kvar={self.drawn.imag!r}"
        commands = [] if self.is_load and self.supplied else [f'disable "{self.element}"']
        if self.supplied and self.is_load:
            commands.append(f'edit "{self.element}" {power}')
        elif self.supplied:
            bus = ".".join(map(str, (self.bus, *self.conductors)))
            curve = " ".join(f"{k}={v:g}" for k, v in zip(PARAMETERS, self.curve[:4], strict=False))
            commands.append(
                f'new "load.{self.load}" phases={self.phases} kv={self.kv!r} {curve} '
                f'conn={"delta" if self.delta else "wye"} bus1="{bus}" {power}'
            )
        return commands


def read_customers(engine: Engine) -> list[Customer]:
    """The loads, and then the generators, of a solved circuit."""
    found = [_customer(engine, *item) for item in elements(engine, "load", *GENERATORS)]
    return sorted(found, key=lambda customer: not customer.is_load)


def disable_opened(session: Session) -> list[str]:
    """Take out the loads and generators whose own terminal is open, and say so in a note."""
    opened = []
    for name, element in elements(session.engine, "load", *GENERATORS):
        if not element.IsOpen(1, 0):
            continue
        if not all(element.IsOpen(1, phase + 1) for phase in range(element.NumPhases)):
            raise InputError(
                f"{session.place}: only some conductors of {name} are open, which is not "
                "supported. Open its whole terminal, or give it just the phases that stay closed."
            )
        opened.append(name)
    for name in opened:
        session.send(f'disable "{name}"')
    return [f"ignored: {listing(opened)}, which the script opens"] if opened else []


def _customer(engine: Engine, name: str, element: Any) -> Customer:
    def number(key: str) -> float:
        return float(stated(engine, key))

    customer = Customer(
        name,
        element.BusNames[0].partition(".")[0].lower(),
        tuple(element.NodeOrder.tolist()),
        element.NumPhases,
        is_delta(engine),
        number("kv"),
        (),
    )
    voltage = phasors(element.Voltages) / 1e3
    size = np.array([abs(voltage[a] - voltage[b]) for a, b in customer.legs]) / customer.leg_kv
    customer = replace(customer, supplied=bool(size.min() > 1e-3))
    if customer.is_load:
        loads = engine.ActiveCircuit.Loads
        loads.Name = customer.name
        zipv = loads.ZIPV if loads.Model == 8 else np.zeros(7)
        curve = (int(loads.Model), *map(number, PARAMETERS[1:6]), *zipv)
        variable = stated(engine, "status") == "variable"
        scale = engine.ActiveCircuit.Solution.LoadMult if variable else 1.0
        drawn = complex(loads.kW * scale, loads.kvar * (1 if loads.Model in (6, 7) else scale))
        return replace(customer, curve=curve, drawn=drawn)
    # Outside its voltage band a generator is an impedance, like a load with no lower knee.
    model = int(number("model"))
    curve = (_LOAD_MODELS.get(model, 1), 0, number("vminpu"), number("vmaxpu"), *[0] * 9)
    customer = replace(customer, curve=curve, holds_voltage=model == 3)
    if not customer.supplied:
        return customer
    per_p, per_q = power_factors(np.array([curve], dtype=float), size)
    power = phasors(element.Powers).sum()
    return replace(customer, drawn=complex(power.real / per_p.mean(), power.imag / per_q.mean()))
