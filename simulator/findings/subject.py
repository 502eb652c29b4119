"""The earlier name of `reported_run`, until the plots of attacks have moved."""

from simulator.findings.reported_run import NothingToShowError
from simulator.findings.reported_run import ReportedRun as Subject

__all__ = ["NothingToShowError", "Subject"]
