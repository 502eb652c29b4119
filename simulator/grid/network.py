"""What a three-phase circuit adds to a feeder whose nodes are its customers."""

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Network:
    points: tuple[str, ...]  # where voltages are, each a bus and a phase
    branches: tuple[str, ...]  # the flows beyond the customers' own, each an element and a phase
