"""Prices that vary with time, and the bills that they make."""
