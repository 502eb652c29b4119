"""Tests of a guarantee, made by running the real mechanism on neighbouring loads."""
