"""Adding up a run file's ledger: what each customer spent, and what each battery hid."""
