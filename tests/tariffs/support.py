"""A lane of two homes, and files of invented prices and sunshine."""

import numpy as np

from simulator.scenario.study import load_study

TIME_OF_USE = [
    {"price": 0.25},
    {"price": 0.15, "from": "22:00", "to": "07:00"},
    {"price": 0.50, "from": "14:00", "to": "20:00", "days": "weekdays"},
]
DAYLIGHT = np.maximum(np.sin(np.pi * (np.arange(48) % 24 - 5.5) / 12), 0).round(3)


def lane(folder, homes=("a", "b"), **sections):
    """Two days of hours from a Friday, at 0.7 kW a home. A section given as None is left out."""
    rows = "".join(f"{name},grid,0.4,0.001,0.001,0.7,\n" for name in homes)
    header = "node,parent,kv,r_ohm,x_ohm,load_kw,cost_per_mwh\ngrid,,0.4,,,,200\n"
    (folder / "lane.csv").write_text(header + rows)
    data = {
        "feeder": {"source": str(folder / "lane.csv")} | sections.pop("feeder", {}),
        "time": {"start": "2024-06-07T00:00:00", "step": "1h", "steps": 48},
        **sections,
    }
    return {key: value for key, value in data.items() if value is not None}


def hourly_file(path, **columns):
    """A file of these columns by the hour, from the start of the lane's run."""
    rows = enumerate(zip(*columns.values(), strict=True))
    start = np.datetime64("2024-06-07T00:00")
    lines = [",".join(map(str, [start + 60 * hour, *cells])) for hour, cells in rows]
    path.write_text("\n".join([",".join(["time", *columns]), *lines]) + "\n", encoding="utf-8")
    return str(path)


def whole(data):
    """The public series of a scenario's whole run."""
    public = load_study(data).public
    return public.batch(0, public.steps)
