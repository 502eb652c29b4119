"""The report's plots. Each takes a `ReportedRun` and returns a Figure."""
