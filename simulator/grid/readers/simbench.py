"""SimBench's low- and medium-voltage grids, from the CSV files of the `simbench` package.

`simbench.get_simbench_net` parses all of Germany and every profile to return one grid. This picks
out the grid's rows and columns first, and gives the same tables in a fraction of the time.
"""

import io
import re
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simulator.errors import InputError, listing, suggest
from simulator.grid.feeder import Feeder
from simulator.grid.readers.options import FeederOptions
from simulator.grid.readers.pandapower import read_net

_SUBNETS = {
    "LV": {"rural1": "LV1.101", "rural2": "LV2.101", "rural3": "LV3.101"}
    | {"semiurb4": "LV4.101", "semiurb5": "LV5.201", "urban6": "LV6.201"},
    "MV": {"rural": "MV1.101", "semiurb": "MV2.101", "urban": "MV3.101", "comm": "MV4.101"},
}
_PARTS = re.compile(r"1-(LV|MV|MVLV)-(\w+)-(\d\.\d{3}|)-([012])-(sw|no_sw)")
# For each of pandapower's tables: SimBench's file, the key of its profiles, and its columns.
_INJECTIONS = {
    "load": ("Load", "load", {"pLoad": "p_mw", "qLoad": "q_mvar"}),
    "sgen": ("RES", "renewables", {"pRES": "p_mw", "qRES": "q_mvar"}),
    "storage": ("Storage", "storage", {"pStor": "p_mw", "qStor": "q_mvar"}),
}
_LINE = {
    **{"id": "name", "length": "length_km", "loadingMax": "max_loading_percent"},
    **{"r": "r_ohm_per_km", "x": "x_ohm_per_km"},
}
_TRAFO = {
    **{"id": "name", "sR": "sn_mva", "vmHV": "vn_hv_kv", "vmLV": "vn_lv_kv", "va0": "shift_degree"},
    **{"vmImp": "vk_percent", "pFe": "pfe_kw", "iNoLoad": "i0_percent", "tappos": "tap_pos"},
    **{"tapNeutr": "tap_neutral", "dVm": "tap_step_percent", "dVa": "tap_step_degree"},
    "loadingMax": "max_loading_percent",
}
_BUS = {"id": "name", "vmR": "vn_kv", "vmMin": "min_vm_pu", "vmMax": "max_vm_pu"}
_FREQUENCY = 50.0


def read_simbench(code: str, options: FeederOptions) -> Feeder:
    """Read a grid and its year of profiles."""
    subnets, scenario, keep_switches = _parse_code(code)
    folder = _data_folder(scenario)
    _check_attached(folder, subnets, code)
    net = _network(folder, subnets, keep_switches)
    with ThreadPoolExecutor() as threads:
        reading = {
            key: threads.submit(_profiles, folder / f"{file}Profile.csv", set(net[kind]["profile"]))
            for kind, (file, key, _) in _INJECTIONS.items()
            if len(net.get(kind, ()))
        }
    net["profiles"] = {key: table.result() for key, table in reading.items()}
    # SimBench lists storage at full discharge, which overloads lines in some grids.
    feeder = read_net(net, code, f"SimBench {code}", options, idle_storage=True)
    notes = ["ignored: SimBench's study cases, measurements and automatic tap control"]
    if "storage" in net["profiles"]:
        notes.append("assumed: at nominal load, storage is idle and generators give full power")
    return replace(feeder, notes=(*feeder.notes, *notes))


def _parse_code(code: str) -> tuple[list[str], str, bool]:
    """The subnets of a code, highest voltage first, its scenario, and whether it has switches."""
    if parts := _PARTS.fullmatch(code):
        levels, kind, attached, scenario, switches = parts.groups()
        if (subnet := _SUBNETS[levels[:2]].get(kind)) and bool(attached) == (levels == "MVLV"):
            subnets = [subnet, f"LV{attached}"] if attached else [subnet]
            return subnets, scenario, switches == "sw"
    known = [
        f"1-{level}-{kind}--{scenario}-sw"
        for level, kinds in _SUBNETS.items()
        for kind in kinds
        for scenario in range(3)
    ]
    raise InputError(
        f"feeder.source: {code!r} is not a SimBench distribution grid.{suggest(code, known)} Give "
        f"1-LV-KIND--S-sw ({listing(_SUBNETS['LV'])}), 1-MV-KIND--S-sw ({listing(_SUBNETS['MV'])}) "
        "or one with a single LV grid attached, such as 1-MVLV-rural-1.108-S-sw, where the "
        "scenario S is 0, 1 or 2. HV grids have loops, and the profiles of an MV grid with all "
        "its LV grids are too large."
    )


def _data_folder(scenario: str) -> Path:
    """Find the package's data without importing it, which takes seconds."""
    package = find_spec("simbench")
    if package is None or package.origin is None:
        raise InputError(
            "A SimBench grid needs simbench, which is not installed. Install the 'simbench' "
            'extra: in the dpopf checkout, pip install ".[simbench]".'
        )
    return Path(package.origin).parent / "networks" / f"1-complete_data-mixed-all-{scenario}-sw"


def _check_attached(folder: Path, subnets: Sequence[str], code: str) -> None:
    if len(subnets) == 1:
        return
    equivalents = _rows(folder, "Load", subnets[:1])["subnet"]
    attached = sorted(set(equivalents.str.extract(r"_LV([\d.]+)_eq")[0].dropna()))
    if subnets[1].removeprefix("LV") not in attached:
        raise InputError(
            f"feeder.source: {code!r} names an LV grid that this MV grid does not supply. "
            f"Choose one of {listing(attached)}."
        )


def _rows(folder: Path, table: str, subnets: Sequence[str]) -> pd.DataFrame:
    """The rows whose subnet, a path such as "MV1.101_LV4.101_eq", names one of `subnets`."""
    header, *lines = (folder / f"{table}.csv").read_bytes().splitlines()
    mentions = re.compile("|".join(map(re.escape, subnets)).encode()).search
    frame = pd.read_csv(io.BytesIO(b"\n".join([header, *filter(mentions, lines)])), sep=";")
    path = [str(subnet).split("_") for subnet in frame["subnet"]]
    frame["owned"] = np.array([steps[0] in subnets for steps in path], dtype=bool)
    frame["neighbour"] = pd.Series([(*steps, "")[1] for steps in path], dtype=object)
    return frame


def _elements(folder: Path, table: str, subnets: Sequence[str]) -> pd.DataFrame:
    """The subnets' own elements, less those that stand in for a subnet that is there itself."""
    frame = _rows(folder, table, subnets)
    return frame[frame["owned"] & ~frame["neighbour"].isin(subnets)].reset_index(drop=True)


def _typed(folder: Path, table: str, subnets: Sequence[str]) -> pd.DataFrame:
    types = pd.read_csv(folder / f"{table}Type.csv", sep=";", index_col="id")
    return _elements(folder, table, subnets).join(
        types.drop(columns="type", errors="ignore"), on="type"
    )


def _network(folder: Path, subnets: Sequence[str], keep_switches: bool) -> dict[str, Any]:
    nodes = _rows(folder, "Node", subnets)
    nodes = nodes[nodes["owned"] | (nodes["neighbour"] == subnets[0])].set_index("id", drop=False)
    switches = _rows(folder, "Switch", subnets)
    switches = switches[switches["nodeA"].isin(nodes.index) & switches["nodeB"].isin(nodes.index)]
    terminals = _terminals(nodes, switches)
    buses = nodes.drop(terminals.index).reset_index(drop=True)
    bus_of = dict(zip(buses["id"], buses.index, strict=True))
    couplers = switches[switches["nodeA"].isin(bus_of) & switches["nodeB"].isin(bus_of)]
    bus_of |= {terminal: bus_of[bus] for terminal, bus in terminals["bus"].items()}

    lines, trafos = _typed(folder, "Line", subnets), _typed(folder, "Transformer", subnets)
    grids = _elements(folder, "ExternalNet", subnets)
    opened = set(terminals.index[terminals["cond"] == 0])
    switch_rows = [
        (name, bus_of[one], bus_of[other], "b", bool(closed) or not keep_switches)
        for name, one, other, closed in couplers[["id", "nodeA", "nodeB", "cond"]].to_numpy()
    ] + [
        (None, bus_of[node], index, kind, False)
        for kind, ends in (("l", lines[["nodeA", "nodeB"]]), ("t", trafos[["nodeHV", "nodeLV"]]))
        for index, pair in enumerate(ends.to_numpy())
        for node in pair
        if node in opened
    ]
    net = {
        "f_hz": _FREQUENCY,
        "bus": _renamed(buses, _BUS),
        "switch": pd.DataFrame(switch_rows, columns=["name", "bus", "element", "et", "closed"]),
        "ext_grid": _renamed(grids, {"id": "name"}).assign(
            bus=grids["node"].map(bus_of), vm_pu=grids["node"].map(nodes["vmSetp"])
        ),
        "line": _renamed(lines, _LINE).assign(
            from_bus=lines["nodeA"].map(bus_of),
            to_bus=lines["nodeB"].map(bus_of),
            c_nf_per_km=lines["b"] * 1e3 / (2 * np.pi * _FREQUENCY),  # from µS/km
            max_i_ka=lines["iMax"] / 1e3,
        ),
        "trafo": _renamed(trafos, _TRAFO).assign(
            hv_bus=trafos["nodeHV"].map(bus_of),
            lv_bus=trafos["nodeLV"].map(bus_of),
            vkr_percent=trafos["pCu"] / trafos["sR"] / 10,  # from kW and MVA
            tap_side=trafos["tapside"].str.lower(),
            tap_changer_type=None,  # as the simbench package leaves it
        ),
    }
    for kind, (file, _, powers) in _INJECTIONS.items():
        if kind == "storage" and not (folder / f"{file}.csv").exists():
            continue  # scenario 0 has none
        rows = _elements(folder, file, subnets)
        columns = {"id": "name", "profile": "profile", **powers}
        net[kind] = _renamed(rows, columns).assign(bus=rows["node"].map(bus_of))
    return net


def _terminals(nodes: pd.DataFrame, switches: pd.DataFrame) -> pd.DataFrame:
    """The auxiliary nodes between a branch and its one switch, with the bus beyond that switch."""
    ends = pd.concat(
        switches.rename(columns={near: "node", far: "bus"})[["node", "bus", "cond"]]
        for near, far in (("nodeA", "nodeB"), ("nodeB", "nodeA"))
    ).drop_duplicates("node", keep=False)
    return ends[ends["node"].map(nodes["type"]) == "auxiliary"].set_index("node")


def _renamed(frame: pd.DataFrame, columns: dict[str, str]) -> pd.DataFrame:
    return frame[list(columns)].rename(columns=columns)


def _profiles(path: Path, used: Collection[str]) -> pd.DataFrame:
    def wanted(column: str) -> bool:
        return column == "time" or re.sub("_[pq]load$", "", column) in used

    return pd.read_csv(path, sep=";", usecols=wanted)
