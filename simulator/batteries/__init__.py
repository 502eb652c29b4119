"""Batteries behind meters, and the rules that turn loads into draws. No grid is known here."""
