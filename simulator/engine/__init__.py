"""The SimPy loop, events and sweeps."""
