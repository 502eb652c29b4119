"""Time-series simulation of differentially private optimal power flow."""
