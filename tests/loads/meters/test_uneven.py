import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simulator.errors import InputError

START = pd.Timestamp("2023-02-14")
SPACINGS = st.lists(st.integers(1, 100), min_size=8, max_size=30).map(lambda s: [*s, 90, 90, 90])


def samples(spacings, values):
    seconds = np.append(0, np.cumsum(spacings))
    return seconds, pd.DataFrame({"a": values}, START + pd.to_timedelta(seconds, unit="s"))


@settings(max_examples=20)
@given(SPACINGS, st.sampled_from(["MW", "MWh", "total"]))
def test_uneven_readings_against_a_table_of_seconds(read, spacings, unit):
    lengths = np.append(spacings, spacings[-1])
    power = np.random.default_rng(len(spacings)).random(len(lengths))
    energy = power * lengths / 3_600
    values = {"MW": power, "MWh": energy, "total": energy.cumsum() - energy}[unit]
    seconds, frame = samples(spacings, values)
    keys = {"unit": "MWh", "cumulative": True} if unit == "total" else {"unit": unit}
    keys |= {"hold": "100s", "interval": "1min"}
    found = read(frame, **keys)
    whole = seconds[-1] // 60
    expected = power.repeat(lengths)[: whole * 60].reshape(-1, 60).mean(axis=1)
    assert found.power[:whole, 0] == pytest.approx(expected)

    for row in (1, len(frame) // 2):
        nudged = frame.copy()
        nudged.iloc[row] += energy[row] / 2
        moved = np.flatnonzero(np.abs(read(nudged, **keys).power - found.power)[:, 0] > 1e-12)
        assert moved.max(initial=0) - moved.min(initial=10**6) < found.spread[0]


def test_a_silence_longer_than_the_hold_is_a_gap(read):
    _, frame = samples([20, 25, 15, 30, 330, 30, 20], [1, 1, 1, 1, 1, 4, 4, 4])
    with pytest.raises(InputError, match=r"lacks 5 .* from 2023-02-14 00:02.*gaps ="):
        read(frame, hold="1min")
    assert read(frame, hold="1min", gaps="previous").power[:, 0].tolist() == [1] * 7 + [4]


def test_frequent_samples_are_averaged_over_a_given_interval_or_get_advice(read):
    _, frame = samples([7, 11, 4, 8] * 8, [2, 2, 2, 2, 6, 6, 6, 6] * 4 + [2])
    with pytest.raises(InputError, match='hold = "1min"'):
        read(frame)
    for keys in ({"interval": "1min"}, {"hold": "1min"}):
        assert read(frame, **keys).power[:, 0].tolist() == [4] * 4


def test_appliances_share_the_unit_the_steps_and_the_filling(read):
    _, frame = samples([60, 120, 60], [10.0, 20, 40, 50])
    frame = frame.rename(columns={"a": "all (kWh)"}).assign(oven=[1, 2, 4, 8], out=[0, 0, 0, 1])
    keys = {"column": "all (kWh)", "appliances": ["oven"], "away_column": "out", "unit": None}
    found = read(frame, gaps="interpolate", **keys)
    assert found.appliances["oven"][:, 0] * 1e3 / 60 == pytest.approx([1, 2, 3, 4, 8])
    assert found.away[:, 0].tolist() == [False] * 4 + [True]
    totals = read(frame, gaps="interpolate", cumulative=True, **keys)
    assert totals.appliances["oven"][:, 0] * 1e3 / 60 == pytest.approx([1, 1, 1, 4])
    with pytest.raises(InputError, match="'2' is not 0, 1, true or false"):
        read(frame, **keys | {"appliances": None, "away_column": "oven"})
