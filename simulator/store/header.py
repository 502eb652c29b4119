"""The part of a run file that is known before the first step."""

import io
import json
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from simulator._version import __version__
from simulator.arrays import Bools, Floats, Ints
from simulator.batteries.noise_filter import noise_filter
from simulator.batteries.options import BatteryOptions
from simulator.batteries.rule import Fleet
from simulator.errors import function_name
from simulator.grid.feeder import LINE_ARRAYS, NODE_ARRAYS, POINT_ARRAYS
from simulator.loads.sources import SeriesSource
from simulator.scenario.study import Study
from simulator.store.labels import add_array, add_scale, in_currency, label
from simulator.store.layout import (
    APPLIANCE,
    CUSTOMER,
    EXPOSURE,
    FORMAT,
    FORMAT_VERSION,
    HDF5_FORMAT,
    POINT,
)
from simulator.store.network import write_network


@dataclass(frozen=True)
class Measured:
    """What planning at neighbouring loads found."""

    exposure: dict[str, Floats] = field(default_factory=dict)  # the arrays of /truth/exposure
    refuted: Bools | bool = False  # (customer,): the own flow leaks more than the paper claims
    missed_steps: int = 0  # under conditions of which no step was measured


def header_image(study: Study, measured: Measured, scripted: bool) -> bytes:
    """The bytes of an HDF5 file with no steps yet. `scripted`: Python code can steer the run."""
    feeder, axis, customers = study.feeder, study.axis, study.customers
    image = io.BytesIO()
    with h5py.File(image, "w", libver=HDF5_FORMAT) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            package_version=__version__,
            complete=False,
            name=study.name,
            start=axis.start,
            step_seconds=axis.step_seconds,
            planned_steps=axis.steps,
            timezone=axis.timezone,
            currency=study.currency,
        )
        node, line = add_scale(file, "node", feeder.nodes), add_scale(file, "line", feeder.lines)
        customer = add_scale(file, CUSTOMER, study.customer_names)

        point = node
        if feeder.network:
            point = add_scale(file, POINT, feeder.points)
            write_network(file, feeder.network)

        grid = file.create_group("feeder")
        grid.attrs.update(name=feeder.name, root_voltage=feeder.root_voltage)
        for scale, arrays in ((node, NODE_ARRAYS), (line, LINE_ARRAYS)):
            for name, units in arrays.items():
                dataset = add_array(grid, name, getattr(feeder, name))
                label(dataset, in_currency(units, file), [point if name in POINT_ARRAYS else scale])
        for name, units in (("ratio", "Mvar/MW"), ("offset", "Mvar"), ("metered", "1")):
            values = getattr(customers.reactive, name).astype(float)
            label(add_array(grid, f"reactive_{name}", values), units, [node])
        label(add_array(grid, "loaded", study.loaded.astype(float)), "1", [node])
        label(add_array(grid, "has_data", study.has_data.astype(float)), "1", [node])
        curtailable = np.isin(np.arange(len(feeder.nodes)), feeder.curtailable)
        label(add_array(grid, "curtailable", curtailable.astype(float)), "1", [node])

        ledger = file["ledger"]
        ledger.attrs["caveats"] = json.dumps(_caveats(study, measured, scripted))
        ledger.attrs["settings"] = json.dumps(_public_settings(study))
        for name, values in {
            "mu_per_draw": np.array([terms.mu for terms in customers.calibrations]),
            "reserve": customers.reserve,
            "beta_q_share": customers.beta_q_share,
            "reading_steps": study.reach[customers.nodes],
            "claim_refuted": np.zeros(len(customers.nodes)) + measured.refuted,
        }.items():
            label(add_array(ledger, name, values), "1", [customer])
        seconds = _reading_seconds(study)[customers.nodes]
        label(add_array(ledger, "reading_seconds", seconds), "s", [customer])

        truth = file.create_group("truth")
        truth.attrs.update(
            seed=study.seed,
            typed_seed=int(study.typed_seed),
            scenario=study.scenario.model_dump_json(exclude_unset=True),
            fingerprint=json.dumps(study.fingerprint),
            scripted=int(scripted),
        )
        if appliances := study.loads.appliances:
            scale = add_scale(file, APPLIANCE, study.names(APPLIANCE))
            owners = np.array([node for node, _ in appliances])
            label(add_array(truth, "appliance_node", owners), "index into node", [scale])
        if exposure := measured.exposure:
            group, scales = truth.create_group("exposure"), {"node": node, POINT: point}
            for name, (dimensions, units) in EXPOSURE.items():
                dataset = add_array(group, name, exposure[name])
                for dimension, size in zip(dimensions, dataset.shape, strict=True):
                    if dimension not in scales:
                        scales[dimension] = add_scale(group, dimension, np.arange(size))
                label(dataset, units, [scales[dimension] for dimension in dimensions])
    return image.getvalue()


def _reading_seconds(study: Study) -> Ints:
    """(node,): the interval between the readings behind each load, or 0 if it has none."""
    seconds = np.zeros(len(study.feeder.nodes), dtype=int)
    for source in study.loads.sources:
        if isinstance(source, SeriesSource):
            seconds[source.nodes] = source.axis.step_seconds
    return seconds


def _caveats(study: Study, measured: Measured, scripted: bool) -> dict[str, list[str]]:
    """Each limit of the ledger's figures, with the customers whom it concerns."""
    everyone, found = study.customers.nodes, []
    if scripted:
        text = "the figures hold only if no secret, not even a cost, decided what Python code did"
        found.append((text, everyone))
    if measured.missed_steps:
        text = f"{measured.missed_steps:,} of the steps have conditions that were not measured"
        found.append((text, everyone))
    return study.caveats_for(everyone, *found)


def _public_settings(study: Study) -> dict[str, Any]:
    """What an attacker may know of the scenario: no seed, and nothing of the loads."""
    scenario = study.scenario
    promises = zip(study.customer_names, study.customers.promises, strict=True)
    return {
        "mechanism": scenario.mechanism.model_dump(mode="json"),
        "tariff": study.tariff.model_dump(mode="json"),
        "parts": study.kind.as_json(),
        "privacy": scenario.privacy and scenario.privacy.model_dump(mode="json"),
        "beta_mw": dict(zip(study.customer_names, study.customers.beta.tolist(), strict=True)),
        "batteries": study.fleet and _battery_settings(study, study.fleet),
        "events": [vars(change) for change in study.changes],
        "budgets": {
            name: [vars(budget) for budget in promise.budgets] for name, promise in promises
        },
    }


def _battery_settings(study: Study, fleet: Fleet) -> dict[str, Any]:
    """Lists go by customer, in MW and MWh."""
    noise = fleet.noise and {
        "beta": fleet.noise.beta.tolist(),
        "sigma": fleet.noise.sigma.tolist(),
        "steps": fleet.noise.steps,
        "poles": noise_filter(fleet.noise.steps).poles.tolist(),
        "zeros": noise_filter(fleet.noise.steps).zeros.tolist(),
        "reading_uses": study.reading_uses[study.owners].tolist(),
    }
    return {
        "sizes": {name: array.tolist() for name, array in fleet.batteries.arrays().items()},
        "period_steps": fleet.period,
        "noise": noise,
        "stand_in": fleet.stand_in and fleet.stand_in.as_json(),
        "wear_cost_per_kwh": (study.scenario.batteries or BatteryOptions()).wear_cost_per_kwh,
        "rule": None if fleet.custom is None else function_name(fleet.custom),
    }
