"""The feeder, its physics, and one reader per format."""
