"""What a run shows, as typed values."""
