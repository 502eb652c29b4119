from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """Other people's feeder and meter files, which lie beside the checkout or nowhere."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "feeder15").is_dir():
        pytest.skip("../shared, with the published feeder and the real meter files, is absent")
    return folder
