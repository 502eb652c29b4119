"""What a run file holds, and where. docs/run-file.md describes it for users."""

from dataclasses import dataclass

FORMAT = "dpopf run"
FORMAT_VERSION = 2
HDF5_FORMAT = ("v110", "v110")  # the first in which attributes and chunk indices have checksums
TIME_UNITS = "seconds since 1970-01-01 00:00:00"


@dataclass(frozen=True)
class Series:
    """A dataset with one row a step."""

    columns: str | None  # the path of its second dimension's scale
    units: str
    dtype: str = "float64"
    packed: bool = False  # repetitive, so worth compressing


CUSTOMER = "ledger/customer"
APPLIANCE = "truth/appliance"
POINT = "point"  # where voltages are; a balanced feeder has one at each node, and no such scale
BATTERY_SERIES = {
    "truth/draw_p": Series("node", "MW"),
    "truth/draw_q": Series("node", "Mvar"),
    "truth/charge": Series("node", "MWh"),
    "truth/battery_p": Series("node", "MW"),
    "ledger/exposed": Series(CUSTOMER, "1", "int8", packed=True),
    "ledger/stored_energy": Series(None, "MWh"),
}
SERIES = {
    "observed/flow_p": Series("line", "MW"),
    "observed/flow_q": Series("line", "Mvar"),
    "observed/voltage": Series(POINT, "pu"),
    "truth/load_p": Series("node", "MW"),
    "truth/load_q": Series("node", "Mvar"),
    "truth/appliance_p": Series(APPLIANCE, "MW", packed=True),
    "truth/away": Series("node", "1", "float32", packed=True),
    "truth/generation_p": Series("node", "MW"),
    "truth/generation_q": Series("node", "Mvar"),
    "truth/plan/output_p": Series("node", "MW"),
    "truth/plan/nonprivate_output_p": Series("node", "MW"),
    "truth/plan/flow_p_std": Series("line", "MW"),
    "truth/plan/voltage_std": Series(POINT, "pu"),
    "truth/plan/masked_load_p": Series("node", "MW"),
    "steps/status": Series(None, "1", "int16"),
    "steps/draws": Series(None, "1", "int32"),
    "steps/expected_cost": Series(None, "$/h"),
    "steps/cost": Series(None, "$/h"),
    "steps/nonprivate_cost": Series(None, "$/h"),
    "steps/gap": Series(None, "1"),
    "steps/violation": Series(None, "MW"),
    "ledger/mu_squared": Series(CUSTOMER, "1", packed=True),
    "ledger/delta_floor": Series(CUSTOMER, "1", packed=True),
    "ledger/unplanned_neighbour": Series(CUSTOMER, "1", "int8", packed=True),
    "ledger/draws": Series(CUSTOMER, "1", "int16", packed=True),
    "ledger/epsilon_linear": Series(CUSTOMER, "1", packed=True),
    "ledger/delta_linear": Series(CUSTOMER, "1", packed=True),
    "ledger/beta": Series(CUSTOMER, "MW", packed=True),
    "ledger/sigma": Series(CUSTOMER, "MW", packed=True),
    "ac/flow_p": Series("line", "MW"),
    "ac/flow_q": Series("line", "Mvar"),
    "ac/voltage": Series(POINT, "pu"),
    "ac/losses": Series(None, "MW"),
    "ac/voltage_breach": Series(POINT, "pu", packed=True),
    "ac/rating_breach": Series("line", "MVA", packed=True),
    **BATTERY_SERIES,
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
