"""Load patterns, meter files and the time axis."""
