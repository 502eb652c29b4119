"""Gaussian curves, calibration, the ledger and budgets. Nothing here knows of grids."""
