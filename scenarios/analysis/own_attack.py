"""Score an attack of your own beside the built-in ones.

python own_attack.py RUN CUSTOMER
"""

import sys

from scipy.ndimage import uniform_filter1d

from simulator.adversary import View, attack


def moving_average(view: View):
    """Take the customer's own flow for their load, and average the noise away."""
    flow = view.readings[:, view.sensors.index(f"flow_p:{view.customer}")]
    return uniform_filter1d(flow, 9)


path, customer = sys.argv[1:]
result = attack(path, "own-flow", customer, ["reconstruction", moving_average])
scores = result.scores["reconstruction"]
for name, method in scores["methods"].items():
    print(f"{name:18}{method['rmse_mw']:.3g} MW")
print(f"{'blind guess':18}{scores['blind_rmse_mw']:.3g} MW")
