"""A user's own dispatch mechanism or battery rule, and the μ that it may declare."""

import json
import shutil
from functools import partial

import h5py
import numpy as np
import pytest

import simulator
from simulator.privacy.gaussian import epsilon_at
from tests.support import imbalance, scenario

PRIVACY = {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.01}


def mask(batch, share=1.0):
    return batch.dispatch(batch.load_p + share * batch.sigma * batch.normals())


def own(function=mask, mu=0.25, **sections):
    mechanism = {"kind": "custom", "function": function, "mu": mu}
    return scenario(**{"privacy": PRIVACY, "loads": [{"pattern": "household"}]} | sections) | {
        "mechanism": mechanism
    }


def test_a_function_can_repeat_masked(simulate):
    built_in = simulate(own() | {"mechanism": {"kind": "masked"}})
    mu, z = (built_in.hdf5[f"ledger/{name}"][0] for name in ("mu_per_draw", "reserve"))

    def masked(batch):
        noisy = batch.load_p + batch.sigma * batch.normals()
        return batch.dispatch(noisy, reserve_p=z * batch.sigma)

    run = simulate(own(masked, mu))
    assert imbalance(run) < 1e-9
    for name in ("observed/flow_p", "observed/flow_q", "steps/cost", "ledger/mu_squared"):
        np.testing.assert_allclose(run.array(name), built_in.array(name), atol=1e-7)
    assert run.kind.guarantee.basis == "declared, not proved"


def test_a_declared_mu_composes_over_the_run_and_over_windows(simulate):
    run = simulate(own())
    assert run.privacy()["epsilon"]["7"] == pytest.approx(epsilon_at(1e-5, 0.25 * np.sqrt(48)))
    assert run.privacy(window="1h")["epsilon"]["7"] == pytest.approx(epsilon_at(1e-5, 0.5))


def test_the_privacy_section_can_set_the_mu(simulate):
    run = simulate(own(mu="privacy", privacy=PRIVACY | {"scope": "run", "beta_fraction": 1e-3}))
    assert run.steps == 48
    assert run.privacy()["epsilon"].to_numpy() == pytest.approx(1.0)


def test_a_budget_stops_a_function_that_declares_too_much(simulate):
    run = simulate(own(mu=0.1, privacy=PRIVACY | {"scope": "run"}))
    assert epsilon_at(1e-5, 0.1 * np.sqrt(run.steps)) <= 1 < epsilon_at(1e-5, 0.1 * 8**0.5)
    assert (run.steps, "budget" in run.stopped) == (7, True)


def test_nothing_is_guaranteed_unless_it_is_declared(simulate):
    run = simulate(own(mu=None))
    assert run.kind.guarantee is None
    assert not run.privacy()["guaranteed"].any()
    assert (
        run.array("flow_p").tobytes()
        != simulate(own(partial(mask, share=0))).array("flow_p").tobytes()
    )


def test_a_der_past_its_limit_is_reported_and_not_hidden(simulate):
    def greedy(batch):
        most = np.where(batch.feeder.has_der, batch.feeder.p_max, 0)
        return simulator.Draws(batch.load_p - 2 * most, batch.load_q)

    run = simulate(own(greedy, mu=None))
    assert (run.array("status") == simulator.Status.VIOLATED).all()
    assert run.array("violation").min() >= run.feeder.p_max[1:].max() * (1 - 1e-9)


def at_step_20(batch):
    return (batch.public.seconds - 1451606400) // 900 == 20


def raises(batch):
    return 1 / 0 if at_step_20(batch).any() else mask(batch)


def has_nan(batch):
    return simulator.Draws(np.where(at_step_20(batch)[:, None], np.nan, batch.load_p), batch.load_q)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (raises, "raises, at step 20: it raised ZeroDivisionError"),
        (has_nan, "at step 20: its p holds NaN"),
        (lambda batch: batch.load_p, "at step 0: it returned a ndarray"),
        (lambda batch: batch.dispatch(batch.load_p[0]), r"at step 0: .* has the shape \(15,\)"),
        (lambda b: simulator.Draws(b.load_p + 1, b.load_q), "at step 0: node '0' has no DER"),
        (lambda b: b.dispatch(b.load_p, reserve_p=1e3 * b.sigma), "cannot keep"),
    ],
)
def test_a_function_that_goes_wrong_is_told_where(simulate, function, message):
    with pytest.raises(simulator.InputError, match=message):
        simulate(own(function, run={"checkpoint_steps": 16}))


def test_a_function_cannot_change_the_loads(simulate):
    def in_place(batch):
        np.add(batch.load_p, batch.sigma * batch.normals(), out=batch.load_p)
        return batch.dispatch(batch.load_p)

    runs = simulate(own(in_place)), simulate(own())
    assert runs[0].array("load_p").tobytes() == runs[1].array("load_p").tobytes()


def test_a_battery_rule_may_declare_a_mu_that_an_exposed_step_voids(simulate):
    def noisy(step, memory):
        return step.load + 2e-4 * step.normals

    data = scenario("street", steps=24, batteries={"capacity_kwh": 13.5, "power_kw": 5})
    data |= {
        "privacy": PRIVACY,
        "mechanism": {"kind": "custom", "rule": noisy, "mu": 0.5},
        "events": [{"kind": "battery-outage", "node": "2", "at": 10, "until": 11}],
    }
    ledger = simulate(data).privacy()
    assert ledger["mu"]["3"] == pytest.approx(0.5 * np.sqrt(24))
    assert (ledger["guaranteed"]["2"], ledger["unprotected_steps"]["2"]) == (False, 1)


def scaled(share):
    return lambda batch: mask(batch, share)


class Scaled:
    def __init__(self, share):
        self.shares = {"all": np.array([share])}

    def __call__(self, batch):
        return mask(batch, self.shares["all"][0])


@pytest.mark.parametrize(
    "make",
    [
        scaled,
        Scaled,
        lambda share: partial(mask, share=share),
        lambda share: eval(f"lambda batch: mask(batch, {share})"),
        lambda share: eval("lambda batch: mask(batch, SHARE)", {"mask": mask, "SHARE": share}),
    ],
)
def test_resuming_notices_that_a_function_has_changed(tmp_path, make):
    path = tmp_path / "run.h5"
    for _ in range(2):
        simulator.run(own(make(1.0), steps=4), path, resume=True).close()
    with pytest.raises(simulator.InputError, match=r"values of your function.*force=True"):
        simulator.run(own(make(0.5), steps=4), path, resume=True)


def test_a_reader_takes_the_guarantee_from_the_file_and_not_from_a_name(simulate, tmp_path):
    run = simulate(own(steps=4) | {"mechanism": {"kind": "masked"}})
    settings = run.settings | {"mechanism": run.settings["mechanism"] | {"kind": "future"}}

    def copy_with(settings):
        path = shutil.copy(run.path, tmp_path / "copy.h5")
        with h5py.File(path, "r+") as file:
            file["ledger"].attrs["settings"] = json.dumps(settings)
        return simulator.open_run(path)

    with copy_with(settings) as copy:
        assert copy.privacy().equals(run.privacy())
    with pytest.raises(simulator.InputError, match="mechanism 'future', whose guarantee"):
        copy_with(settings | {"parts": None})


@pytest.mark.parametrize("read", ["frame('flow_p')", "privacy()", "feeder", "events()"])
def test_a_closed_run_says_so(simulate, read):
    run = simulate(own(steps=2))
    run.close()
    with pytest.raises(simulator.InputError, match="has been closed"):
        eval(f"run.{read}")
