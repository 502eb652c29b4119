"""What a circuit's loads, generators and storage do through time, and what is refused."""

import pickle

import numpy as np
import pytest

from simulator import InputError
from simulator.loads import sources
from simulator.scenario.study import load_study

pytest.importorskip("dss")

DAY = "New Loadshape.day npts=4 interval=6 mult=[0.5 0.25 1 0.75]"
SHOP = "New Load.shop bus1=b kv=11 kw=200 kvar=50"
SOLAR = "New PVSystem.sun bus1=b kv=11 pmpp=100 kva=100"
STORE = (
    "New Storage.cell bus1=b kv=11 kwrated=40 kva=40 kwhrated=400 %reserve=10 %effdischarge=100 "
    "%idlingkw=0 state=discharging dispmode=external"
)


@pytest.fixture
def study(tmp_path):
    """The study of a small circuit with these lines in it."""

    def build(*lines, feeder=(), **sections):
        head = ["New Circuit.c basekv=11 bus1=a", "New Line.l bus1=a bus2=b length=2"]
        path = tmp_path / "master.dss"
        path.write_text("\n".join([*head, *lines, "Set VoltageBases=[11]", "CalcVoltageBases"]))
        return load_study({"feeder": {"source": str(path), **dict(feeder)}, **sections})

    return build


def drawn(study, node=1):
    """kW and kvar at each step."""
    loads = study.loads.batch(0, study.axis.steps)
    return 1e3 * (loads.load_p + 1j * loads.load_q)[:, node]


def warnings(study):
    return " ".join(note for note in study.notes if note.startswith("warning: "))


def test_a_coarser_shape_holds_each_value_and_a_shorter_one_repeats(study):
    lines = DAY, "New Loadshape.quick npts=2 interval=3 mult=[1 2]", f"{SHOP} daily=day"
    found = study(*lines, "New Load.pump bus1=b kv=11 kw=10 pf=1 daily=quick")
    assert (found.axis.step_seconds, found.axis.steps) == (3 * 3_600, 8)
    assert drawn(found) == pytest.approx((200 + 50j) * np.repeat([0.5, 0.25, 1, 0.75], 2))
    assert drawn(found, 2) == pytest.approx([10, 20] * 4)
    assert "shapes of shop are coarser" in warnings(found)
    assert found.reach.tolist() == [1, 2, 8]


def test_the_scripts_mode_chooses_the_shape(study):
    lines = DAY, "New Loadshape.year npts=2 interval=24 mult=[2 3]", f"{SHOP} daily=day yearly=year"
    assert drawn(study(*lines)).real == pytest.approx([400, 600])
    assert drawn(study(*lines, "Set Mode=daily")).real == pytest.approx([100, 50, 200, 150])


def test_the_peak_of_an_actual_shape_is_not_the_nominal_load(study):
    shape = "New Loadshape.kw npts=3 interval=1 mult=[300 900 600] useactual=yes"
    found = study(shape, "New Load.shop bus1=b kv=11 kw=400 pf=0.8 daily=kw", "Set LoadMult=0.5")
    assert (found.feeder.load_p[1], found.feeder.load_q[1]) == pytest.approx((0.2, 0.15))
    assert drawn(found) == pytest.approx((1 + 0.75j) * np.array([300, 900, 600]))
    assert not warnings(found) and not found.caveats
    assert not any("900" in command for command in found.feeder.network.script.commands)
    unstated = study(shape, "New Load.shop bus1=b kv=11 daily=kw")
    assert "kW of load.shop is OpenDSS's default" in warnings(unstated)


@pytest.mark.parametrize(
    "lines",
    [
        [f"{DAY} action=normalize", f"{SHOP} daily=day"],
        [DAY, "BatchEdit Loadshape..* action=normalize", f"{SHOP} daily=day"],
        [f"{DAY} action=n", "New Loadshape.copy like=day", f"{SHOP} daily=copy"],
        [f"{DAY} useactual=yes", f"{SHOP} daily=day", "Loadshape.day.useactual=no"],
        [f"{DAY} useactual=yes", f"{SHOP} pf=0.9 model=6 daily=day"],
    ],
)
def test_a_load_that_a_peak_sizes_has_a_caveat(study, lines):
    found = study(*lines)
    assert [nodes.tolist() for text, nodes in found.caveats if "peak" in text] == [[1]]
    assert found.reach[1] == found.axis.steps


def test_a_peak_that_passes_to_another_load_gives_both_a_caveat(study):
    other = "New Loadshape.other npts=4 interval=6 mult=[1 3 2 1]"
    lines = f"{DAY} useactual=yes", other, f"{SHOP} daily=day", "New Load.copy like=shop bus1=b"
    found = study(*lines, "~ daily=other yearly=other")
    assert [nodes.tolist() for text, nodes in found.caveats if "peak" in text] == [[1, 2]]


def test_a_shape_divided_by_a_stated_base_has_none(study):
    assert not study(f"{DAY} pbase=2 action=normalize", f"{SHOP} daily=day").caveats


@pytest.mark.parametrize(("hours", "seconds"), [(0.0833, 300), (0.017, 60), (0.333, 1_200)])
def test_an_interval_in_rounded_hours_is_whole_minutes(study, hours, seconds):
    found = study(DAY.replace("interval=6", f"interval={hours}"), f"{SHOP} daily=day")
    assert (found.axis.step_seconds, found.axis.steps) == (seconds, 4)


def test_a_shape_of_one_point_is_a_constant_with_no_length(study):
    found = study("New Loadshape.flat npts=1 sinterval=1 mult=[0.6]", f"{SHOP} yearly=flat")
    assert drawn(found) == pytest.approx([120 + 30j] * 96) and not found.caveats


def test_shapes_of_a_second_and_of_a_year_are_followed_in_any_batches(study, monkeypatch):
    found = study(
        "New Loadshape.flicker npts=3 sinterval=1 mult=[1 2 6]",
        f"New Loadshape.year npts=365 interval=24 mult=[{' 0.5' * 365}]",
        f"{SHOP} duty=flicker",
        "New Load.pump bus1=b kv=11 kw=10 pf=1 yearly=year",
        time={"step": "1h", "steps": 12},
    )
    whole = found.loads.batch(0, 12).load_p
    assert whole[:, 1:] == pytest.approx(np.tile([0.6, 0.005], (12, 1)))
    monkeypatch.setattr(sources, "_VALUES_AT_ONCE", 8_000)
    parts = [found.loads.batch(*batch).load_p for batch in ((7, 12), (0, 7))]
    assert np.array_equal(np.vstack(parts[::-1]), whole)


def test_storage_empties_once_however_often_the_shapes_repeat(study):
    lines = DAY, f"{SHOP} daily=day", STORE
    found = study(*lines, time={"step": "3h", "steps": 40})
    assert drawn(found, 2) == pytest.approx([-40] * 3 + [0] * 37, abs=1e-6)
    assert np.array_equal(found.loads.batch(2, 9).load_p, found.loads.batch(0, 40).load_p[2:9])
    held = study(*lines, loads=[{"pattern": "household"}])
    assert "storage.cell stays as at nominal load" in warnings(held)


def test_solar_under_its_cut_in_at_nominal_still_follows_its_shape(study):
    shape = "New Loadshape.watts npts=4 interval=6 mult=[0 900 500 100]"
    found = study(SHOP, shape, f"{SOLAR} irradiance=0.001 daily=watts", time={"steps": 4_000})
    assert drawn(found, 2) == pytest.approx([0, -90, -50, 0] * 1_000, abs=1e-6)


@pytest.mark.parametrize("start", ["2016-01-03T06:00:00", "2013-07-01T06:00:00"])
def test_loads_and_solar_keep_the_same_clock_from_any_start(study, start):
    found = study(
        *(DAY, f"{SHOP} daily=day", f"{SOLAR} daily=day"),
        time={"start": start, "steps": 5},
        loads=[{"pattern": "feeder", "repeat": True}],
    )
    shape = np.array([0.25, 1, 0.75, 0.5, 0.25])
    assert drawn(found).real == pytest.approx(200 * shape)
    assert drawn(found, 2) == pytest.approx(-100 * shape, abs=1e-6)


def test_load_scale_reaches_variable_loads_alone(study):
    lines = DAY, f"{SHOP} daily=day", "New Load.pump bus1=b kv=11 kw=10 pf=1 status=fixed"
    found = study(*lines, f"{SOLAR} kvar=20 kva=200 daily=day", feeder={"load_scale": 2})
    assert [drawn(found, node)[0] for node in (1, 2, 3)] == pytest.approx(
        [200 + 50j, 10, -50 - 20j]
    )


def test_profiles_survive_pickling(study):
    found = study(DAY, f"{SHOP} daily=day", STORE)
    copied = load_study({"feeder": {"source": pickle.loads(pickle.dumps(found.feeder))}})
    assert np.array_equal(drawn(copied, 2), drawn(found, 2))


@pytest.mark.parametrize("element", ["Load.shut", "Generator.shut"])
def test_an_opened_element_is_no_customer(study, element):
    lines = SHOP, f"New {element} bus1=b kv=11 kw=500"
    found, without = study(*lines, f"Open {element} 1"), study(SHOP)
    assert found.feeder.nodes == without.feeder.nodes
    assert found.feeder.network.voltage == pytest.approx(without.feeder.network.voltage)
    with pytest.raises(InputError, match="only some conductors"):
        study(*lines, f"Open {element} 1 2")


CURVE = "New XYCurve.c npts=3 xarray=[0.9 1.05 1.1] yarray=[1 1 0]"


@pytest.mark.parametrize(
    ("lines", "cause", "key"),
    [
        (["Vsource.source.daily=day"], "vsource.source follows", {"root_voltage": 1.0}),
        (
            [f"{SOLAR} daily=day", CURVE, "New InvControl.i mode=voltwatt voltwatt_curve=c"],
            "invcontrol.i",
            {"freeze_controls": True},
        ),
    ],
)
def test_what_would_be_far_off_is_refused_until_a_key_accepts_it(study, lines, cause, key):
    with pytest.raises(InputError, match=f"{cause}.*feeder.{next(iter(key))}"):
        study(DAY, SHOP, *lines)
    assert cause in warnings(study(DAY, SHOP, *lines, feeder=key))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (
            [
                STORE.replace("external", "default"),
                "New StorageController.s element=line.l kwtarget=150",
            ],
            "storagecontroller.s",
        ),
        (["New Generator.g bus1=b kv=11 kw=50 model=3 daily=day"], "holds no voltage"),
        ([f"{STORE} model=2"], "constant-impedance storage (storage.cell)"),
        ([f"{STORE} varfollowinverter=yes"], "reactive power of storage.cell can differ"),
        ([f"{SOLAR} limitcurrent=true"], "LimitCurrent of pvsystem.sun"),
        (["Edit Load.shop model=4 cvrcurve=day"], "CVRCurve of load.shop"),
        (["Set Year=3"], "Set year"),
        (
            [
                "New Loadshape.e npts=2 hour=[1 4] mult=[1 2] interpolation=edge",
                "Load.shop.daily=e",
            ],
            "Interpolation=Edge",
        ),
    ],
)
def test_what_is_not_followed_is_warned_of(study, lines, cause):
    assert cause in warnings(study(DAY, SHOP, *lines))


def test_a_current_limit_rests_on_the_inverters_own_vminpu(study):
    solar = f"{SOLAR} phases=1 bus1=b.1.2 conn=delta limitcurrent=yes vminpu=0.8 daily=day"
    # OpenDSS limits a single delta leg to its power over √3 and vminpu.
    expected = np.array([50, 25, 100, 75]) / 3**0.5 / 0.8
    assert -drawn(study(DAY, SHOP, solar), 2).real == pytest.approx(expected, rel=1e-4)


def test_a_controller_cannot_carry_a_load_into_its_storage(study):
    def storage(peak):
        shape = f"New Loadshape.kw npts=2 interval=1 mult=[100 {peak}] useactual=yes"
        lines = shape, f"{SHOP} daily=kw", STORE.partition("state")[0]
        control = "New StorageController.s element=line.l kwtarget=190 monphase=avg"
        found = study(*lines, control, "Set VoltageBases=[11]", "CalcVoltageBases", "Solve")
        return drawn(found, 2).tolist(), found.feeder.solar_p.tolist()

    assert storage(205) == storage(220)
