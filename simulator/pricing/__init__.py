"""Nodal prices, and each customer's share of the cost of privacy."""
