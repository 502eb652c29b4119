"""Parquet files, measured before they are unpacked."""

import io
from pathlib import Path

import pandas as pd

from simulator.errors import InputError, require


def read_parquet(data: bytes, path: Path, limit: int) -> pd.DataFrame:
    """The table, unless it would take more than `limit` bytes."""
    parquet = require("pyarrow.parquet", "parquet", f"{path} is a Parquet file. Reading it")
    try:
        about = parquet.read_metadata(io.BytesIO(data))
        stored = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        size = max(stored, 8 * about.num_rows * about.num_columns)
        if size <= limit:
            # As categories, a long text that fills a column is held once.
            texts = [c.path for c in about.schema if c.physical_type == "BYTE_ARRAY"]
            return parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read().to_pandas()
    except Exception as error:  # pyarrow has errors of many kinds
        raise InputError(f"{path} cannot be read as Parquet ({error}). Save it again.") from None
    raise InputError(
        f"{path} unpacks to {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. Split "
        "it, or from Python pass the part that you need as `data`."
    )
