"""Faults to plant, for the audits to find."""

from simulator.engine import dispatch_stage, meter_stage
from simulator.mechanisms import sampling


def spoil_noise(monkeypatch, fault):
    """Pass all that the engine's generator gives, (step, node), through `fault`."""
    real = sampling.keyed_normals

    def faulty(*arguments):
        normals = real(*arguments)
        return lambda draw: fault(normals(draw))

    for module in (sampling, dispatch_stage, meter_stage):
        monkeypatch.setattr(module, "keyed_normals", faulty)
