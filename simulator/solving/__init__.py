"""Limits, programs, solvers and certified reuse. Nothing here knows of privacy or files."""
