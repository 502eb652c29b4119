"""Speed and memory targets, as ratios taken in one run: python -m benchmarks."""
