"""The validated scenario, and building its parts."""
