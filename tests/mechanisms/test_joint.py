import numpy as np
import pytest
from scipy.stats import binom, norm

from simulator.grid.synthetic import random_feeder
from tests.support import mechanism, nominal, protection, release, varied_loads


@pytest.mark.parametrize(("kind", "eta"), [("chance-constrained", 0.05), ("cvar", 0.01)])
def test_any_limit_breaks_no_more_often_than_eta_joint(kind, eta):
    feeder, draws = random_feeder(30, 1, congested=True), 20_000
    noise, loads = protection(feeder, 0.5), nominal(feeder, draws)
    chosen = mechanism(feeder, noise, kind=kind, eta_joint=eta, on_infeasible="record")
    assert norm.sf(chosen.space.z).sum() <= eta * (1 + 1e-9)
    broken = np.count_nonzero(release(chosen, *loads).violation)
    assert 0 < broken <= binom.isf(1e-6, draws, eta)
    output, policy = chosen.require_plan(*nominal(feeder))
    limits = chosen.limits
    slack = limits.bound - limits.values(limits.state(output, chosen.nominal[None]))[0]
    spent = norm.sf((slack + limits.tolerance) / np.maximum(policy.std, 1e-300))
    assert broken <= binom.isf(1e-6, draws, spent.sum())
    assert spent.max() > 3 * eta / len(spent)  # the limits that bind get more than an even part
    apart = mechanism(feeder, noise, kind=kind, on_infeasible="record")
    assert np.count_nonzero(release(apart, *loads).violation) > 2 * eta * draws


def test_the_bound_holds_at_loads_where_other_limits_bind():
    feeder, eta, copies = random_feeder(12, 2, congested=True), 0.05, 4_000
    chosen = mechanism(feeder, eta_joint=eta, on_infeasible="record")
    loads = (np.repeat(load, copies, axis=0) for load in varied_loads(feeder, 6, 2, swing=0.5))
    result = release(chosen, *loads)
    broken = ((result.violation > 0) & (result.draws > 0)).reshape(-1, copies).sum(axis=1)
    assert 0 < broken.max() <= binom.isf(1e-6, copies, eta)


def test_each_limit_keeps_its_own_eta_too(radial15):
    own = mechanism(radial15, eta_generator=1e-4)
    assert (mechanism(radial15, eta_generator=1e-4, eta_joint=0.4).space.z >= own.space.z).all()
