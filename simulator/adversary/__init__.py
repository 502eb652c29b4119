"""Observers, attacks and audits."""
