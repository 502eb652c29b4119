"""`dpopf compare`: the mechanisms side by side on one scenario's loads."""
