"""Whole jobs on top of scenarios and runs."""
