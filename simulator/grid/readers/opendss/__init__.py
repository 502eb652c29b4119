"""OpenDSS circuits. OpenDSS itself builds and solves them, from commands that were vetted first."""

from simulator.grid.readers.opendss.read import read_opendss

__all__ = ["read_opendss"]
