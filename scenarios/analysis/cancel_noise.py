"""Recover a customer's load from active and reactive flows, with h5py alone.

    python cancel_noise.py RUN CUSTOMER

A DER's reactive output is tanφ times its active output, noise and all, so q − tanφ·p at its node
does not depend on it.
"""

import sys

import h5py

path, customer = sys.argv[1:]
with h5py.File(path) as run:
    feeder = run["feeder"]
    node = list(run["node"].asstr()).index(customer)
    children = (feeder["parent"][:] == node).nonzero()[0]

    def drawn(part):
        """What the customer takes from the grid. Line i − 1 feeds node i."""
        flow = run[f"observed/flow_{part}"]
        onward = sum(flow[:, child - 1] for child in children)
        return flow[:, node - 1] - onward - feeder[f"shunt_{part}"][node]

    # Reactive load is offset + ratio·load, and both are public.
    tan_phi, ratio, offset = (
        feeder[name][node] for name in ("tan_phi", "reactive_ratio", "reactive_offset")
    )
    if ratio == tan_phi:
        sys.exit("This load has its DER's power factor, so it cancels along with the noise.")
    estimate = (drawn("q") - tan_phi * drawn("p") - offset) / (ratio - tan_phi)

    # Only the scoring reads the truth.
    error = estimate - run["truth/load_p"][:, node]

print(f"RMS error: {(error**2).mean() ** 0.5:.3g} MW")
