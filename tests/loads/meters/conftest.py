import pytest

from simulator.loads.meters import MeterOptions, read_meters


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text as a meter file, or a DataFrame. The unit is MW, so values come back as typed."""
    path = tmp_path_factory.mktemp("meters") / "m.csv"

    def read(source, wanted=("a", "b"), zone="UTC", **keys):
        if isinstance(source, str):
            path.write_bytes(source.encode())
            source = path
        options = MeterOptions(**{"unit": "MW", **keys})
        return read_meters(source, options, timezone=zone, wanted=wanted)

    return read
