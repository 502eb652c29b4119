"""A grid of scenarios, run on Dask and gathered in one table."""
