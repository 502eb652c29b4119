"""Arguments in, one call, text out."""

from simulator.cli.main import main

__all__ = ["main"]
