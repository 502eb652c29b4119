"""What a run file holds, and where. docs/run-file.md describes it for users."""

from dataclasses import dataclass

FORMAT = "dpopf run"
FORMAT_VERSION = 3
HDF5_FORMAT = ("v110", "v110")  # the first in which attributes and chunk indices have checksums
TIME_UNITS = "seconds since 1970-01-01 00:00:00"


@dataclass(frozen=True)
class Dataset:
    """A dataset with one row a step."""

    columns: str | None  # the path of its second dimension's scale
    units: str
    dtype: str = "float64"
    packed: bool = False  # repetitive, so worth compressing


CUSTOMER = "ledger/customer"
APPLIANCE = "truth/appliance"
POINT = "point"  # where voltages are; a balanced feeder has one at each node, and no such scale
BATTERY_SERIES = {
    "truth/draw_p": Dataset("node", "MW"),
    "truth/draw_q": Dataset("node", "Mvar"),
    "truth/charge": Dataset("node", "MWh"),
    "truth/battery_p": Dataset("node", "MW"),
    "truth/spill_p": Dataset("node", "MW", packed=True),
    "ledger/exposed": Dataset(CUSTOMER, "1", "int8", packed=True),
    "ledger/stored_energy": Dataset(None, "MWh"),
}
SERIES = {
    "observed/flow_p": Dataset("line", "MW"),
    "observed/flow_q": Dataset("line", "Mvar"),
    "observed/voltage": Dataset(POINT, "pu"),
    "truth/load_p": Dataset("node", "MW"),
    "truth/load_q": Dataset("node", "Mvar"),
    "truth/solar_p": Dataset("node", "MW", packed=True),
    "truth/curtailed_p": Dataset("node", "MW", packed=True),
    "truth/price": Dataset("node", "$/MWh", packed=True),
    "truth/price_energy": Dataset("node", "$/MWh", packed=True),
    "truth/price_congestion": Dataset("node", "$/MWh", packed=True),
    "truth/price_voltage": Dataset("node", "$/MWh", packed=True),
    "truth/appliance_p": Dataset(APPLIANCE, "MW", packed=True),
    "truth/away": Dataset("node", "1", "float32", packed=True),
    "truth/generation_p": Dataset("node", "MW"),
    "truth/generation_q": Dataset("node", "Mvar"),
    "truth/plan/output_p": Dataset("node", "MW"),
    "truth/plan/nonprivate_output_p": Dataset("node", "MW"),
    "truth/plan/nonprivate_curtailed_p": Dataset("node", "MW", packed=True),
    "truth/plan/flow_p_std": Dataset("line", "MW"),
    "truth/plan/voltage_std": Dataset(POINT, "pu"),
    "truth/plan/masked_load_p": Dataset("node", "MW"),
    "steps/status": Dataset(None, "1", "int16"),
    "steps/draws": Dataset(None, "1", "int32"),
    "steps/expected_cost": Dataset(None, "$/h"),
    "steps/cost": Dataset(None, "$/h"),
    "steps/nonprivate_cost": Dataset(None, "$/h"),
    "steps/gap": Dataset(None, "1"),
    "steps/violation": Dataset(None, "MW"),
    "steps/taps_at_end": Dataset(None, "1", "int16", packed=True),
    "ledger/mu_squared": Dataset(CUSTOMER, "1", packed=True),
    "ledger/delta_floor": Dataset(CUSTOMER, "1", packed=True),
    "ledger/unplanned_neighbour": Dataset(CUSTOMER, "1", "int8", packed=True),
    "ledger/draws": Dataset(CUSTOMER, "1", "int16", packed=True),
    "ledger/epsilon_linear": Dataset(CUSTOMER, "1", packed=True),
    "ledger/delta_linear": Dataset(CUSTOMER, "1", packed=True),
    "ledger/beta": Dataset(CUSTOMER, "MW", packed=True),
    "ledger/sigma": Dataset(CUSTOMER, "MW", packed=True),
    "ac/flow_p": Dataset("line", "MW"),
    "ac/flow_q": Dataset("line", "Mvar"),
    "ac/voltage": Dataset(POINT, "pu"),
    "ac/losses": Dataset(None, "MW"),
    "ac/voltage_breach": Dataset(POINT, "pu", packed=True),
    "ac/rating_breach": Dataset("line", "MVA", packed=True),
    **BATTERY_SERIES,
    "public/substation_price": Dataset(None, "$/MWh", packed=True),
    "public/buy": Dataset(None, "$/MWh", packed=True),
    "public/sell": Dataset(None, "$/MWh", packed=True),
}
# Those that only some runs have. A "$" in any unit stands for the run's currency.
OPTIONAL_SERIES = {
    path
    for path in SERIES
    if path.startswith(("ac/", "truth/plan/", "truth/price"))
    or path in ("truth/appliance_p", "truth/away", "truth/curtailed_p", "steps/taps_at_end")
}

# Columns of /truth/events, with their units and types.
EVENTS = {
    "node_index": ("index into node", "int32"),
    "kind": ("index into the group's kinds", "int16"),
    "on": (TIME_UNITS, "int64"),
    "off": (TIME_UNITS, "int64"),
    "power": ("MW", "float64"),
}

# /truth/exposure: plans at neighbouring loads. Each has its dimensions and its units.
EXPOSURE = {
    "step": (("sample",), "1"),
    "load_change": (("sample", "neighbour"), "MW"),
    "response": (("sample", "noise", "node"), "MW"),
    "squared_voltage": (("sample", POINT), "pu"),
    "shift_p": (("sample", "neighbour", "node"), "MW"),
    "shift_q": (("sample", "neighbour", "node"), "Mvar"),
    "std_change": (("sample", "neighbour"), "1"),
}
