"""The report's plots. Each takes a `Subject` and returns a Figure."""
