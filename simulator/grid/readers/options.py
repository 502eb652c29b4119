"""The `[feeder]` section, and the changes that it makes to a feeder as read."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from simulator.grid.feeder import Feeder
from simulator.settings import Settings

_NOTED_BY_READERS = {
    *("source", "encoding", "substation", "drop_unsupplied", "open_between"),
    *("freeze_loads", "freeze_generators", "freeze_controls"),
}


class FeederOptions(Settings):
    """Where the feeder comes from. Every other key overrides what its source says."""

    source: str = Field(min_length=1)  # a bundled name, a SimBench code, a file or a folder
    encoding: str | None = None
    v_min: float | None = Field(default=None, ge=0, le=1.5)  # per unit, at every customer
    v_max: float | None = Field(default=None, gt=0, le=2)
    root_voltage: float | None = Field(default=None, ge=0.5, le=1.5)
    substation_cost: float | None = None  # $/MWh
    export: bool | None = None  # whether active power may leave through the substation
    import_limit_mw: float | None = Field(default=None, ge=0)
    rating_scale: float = Field(default=1.0, gt=0, le=1e6)
    load_scale: float = Field(default=1.0, gt=0, le=1e6)
    all_taps: bool = False  # apply the tap positions that pandapower passes over
    substation: str | None = None  # the source's node, in a network with several
    drop_unsupplied: bool = False  # leave out customers whom no substation reaches
    open_between: tuple[tuple[str, str], ...] = ()  # pairs of nodes whose branches are opened
    freeze_loads: bool = False  # hold voltage-dependent loads at the file's own power flow
    freeze_generators: bool = False  # and likewise generators that hold a voltage
    freeze_controls: bool = False  # hold an OpenDSS circuit's controls as at nominal load


def apply_options(feeder: Feeder, options: FeederOptions) -> Feeder:
    """The feeder with the section's overrides, each of them noted."""
    root_voltage = options.root_voltage or feeder.root_voltage
    v_min, v_max, cost, p_min, p_max = (
        np.array(array, dtype=float)
        for array in (feeder.v_min, feeder.v_max, feeder.cost, feeder.p_min, feeder.p_max)
    )
    limited = feeder.limited if feeder.network else slice(None)
    if options.v_min is not None:
        v_min[limited] = options.v_min
    if options.v_max is not None:
        v_max[limited] = options.v_max
    v_min[0], v_max[0] = min(v_min[0], root_voltage), max(v_max[0], root_voltage)
    if options.substation_cost is not None:
        cost[0] = options.substation_cost
    if options.import_limit_mw is not None:
        p_max[0] = options.import_limit_mw
    if options.export is False:
        p_min[0] = max(p_min[0], 0.0)
    elif options.export and p_min[0] >= 0:
        p_min[0] = -np.inf

    scale, profiles = options.load_scale, feeder.profiles
    if profiles is not None and scale != 1:
        profiles = profiles.scaled(scale)
    changed = options.model_dump(exclude=_NOTED_BY_READERS, exclude_defaults=True)
    notes = [
        f"read: feeder.{key} = {str(value).lower()}, which overrides the above"
        for key, value in changed.items()
    ]
    return replace(
        feeder,
        root_voltage=root_voltage,
        v_min=v_min,
        v_max=v_max,
        cost=cost,
        p_min=p_min,
        p_max=p_max,
        rating=feeder.rating * options.rating_scale,
        load_p=feeder.load_p * scale,
        load_q=feeder.load_q * scale,
        profiles=profiles,
        notes=(*feeder.notes, *notes),
    )
