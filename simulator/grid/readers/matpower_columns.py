"""What becomes of every field and column of a MATPOWER case.

A column is used, inert or ignored. An inert one changes neither MATPOWER's power flow nor its OPF:
labels, starting values and results. An ignored one is named in a note wherever it is set.
`matpower_generators` does the same for mpc.gencost, whose columns depend on its model.
"""

from collections.abc import Mapping

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.errors import InputError, listing
from simulator.grid.readers.matlab import INDEX

Columns = dict[str, Floats]

USED = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS",
}
INERT = {
    "bus": "BUS_AREA VM VA BASE_KV ZONE LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "MBASE APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
}
IGNORED = {
    "gen": {
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX": "Qmin and Qmax stand for the capability curve",
        "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q": "each step is dispatched on its own",
    },
    "branch": {
        "RATE_B RATE_C": "RATE_A is the limit",
        "ANGMIN ANGMAX": "voltage angles are not modelled",
    },
}
_REFUSED = {
    "dcline": "DC lines",
    **dict.fromkeys(
        ("bus3p", "buslink", "line3p", "load3p", "gen3p", "xfmr3p", "shunt3p"), "unbalanced parts"
    ),
    **dict.fromkeys(("A", "if", "reserves"), "added constraints"),
    "N": "added costs",
}
# The function that numbers each matrix's columns, and how many of them a case must have.
_LAYOUT = {"bus": ("idx_bus", 13), "gen": ("idx_gen", 10), "branch": ("idx_brch", 11)}
_BUS_TYPES = ("PQ", "PV", "REF", "NONE")
_MAY_BE_INFINITE = ("RATE_A", "PMAX", "PMIN", "QMAX", "QMIN", "VMAX")
_DC_STATUS = 2  # the column of mpc.dcline, from 0


def check_fields(fields: Mapping[str, Floats | str], where: str) -> list[str]:
    """Refuse the fields that would change the answer, and note the others that are not read."""
    for name, value in fields.items():
        present = len(value) > 0
        if name == "dcline" and not isinstance(value, str) and value.shape[1] > _DC_STATUS:
            present = bool((value[:, _DC_STATUS] > 0).any())
        if (kind := _REFUSED.get(name.partition(".")[0])) and present:
            raise InputError(
                f"{where}: mpc.{name} holds {kind}, which cannot be modelled. Remove it."
            )
    if isinstance(version := fields.get("version"), str) and version != "2":
        raise InputError(f"{where}: the case format is version {version}. Save it as version 2.")
    unused = [name for name in fields if name not in ("version", "baseMVA", "gencost", *USED)]
    return [f"ignored: {listing(f'mpc.{name}' for name in unused)}"] if unused else []


def read_columns(fields: Mapping[str, Floats | str], field: str, where: str) -> Columns:
    """The columns of mpc.bus, mpc.gen or mpc.branch that are used or ignored, by name."""
    function, needed = _LAYOUT[field]
    numbered = {name: at for name, at in INDEX[function].items() if name not in _BUS_TYPES}
    matrix, names = fields.get(field, ""), sorted(numbered, key=numbered.__getitem__)
    if isinstance(matrix, str) or not len(matrix) or matrix.shape[1] < needed:
        raise InputError(
            f"{where}: a MATPOWER case must set mpc.{field} to a matrix whose first "
            f"{needed} columns are {', '.join(names[:needed])}."
        )
    columns = dict(zip(names, matrix.T, strict=False))
    for name in USED[field].split():
        column = columns[name]
        wrong = np.isnan(column) if name in _MAY_BE_INFINITE else ~(np.abs(column) < 1e15)
        if wrong.any():
            raise InputError(
                f"{where}: row {wrong.argmax() + 1} of mpc.{field} has {column[wrong][0]:g} for "
                f"{name}. Give a finite number, and check any statement that converts it."
            )
    return {name: column for name, column in columns.items() if name not in INERT[field].split()}


def left_out(columns: Columns, field: str, in_service: Bools) -> list[str]:
    """Notes on the ignored columns that are set in any of these rows."""

    def is_set(name: str) -> bool:
        size = np.abs(columns[name][in_service])
        return bool(((size > 0) & (size < (360 if name.startswith("ANG") else np.inf))).any())

    notes = []
    for names, reason in IGNORED[field].items():
        if found := [name for name in names.split() if name in columns and is_set(name)]:
            notes.append(f"ignored: {listing(found)} of mpc.{field}, as {reason}")
    return notes
