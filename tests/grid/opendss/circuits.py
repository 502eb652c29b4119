"""A small circuit with one of everything, and a plain OpenDSS solve to hold it against."""

import numpy as np
import pytest

from simulator.grid.readers import FeederOptions, read_feeder

dss = pytest.importorskip("dss")

VALLEY = """\
New Circuit.valley basekv=20 pu=1.01 bus1=grid mvasc3=400 mvasc1=350
New Linecode.wire nphases=3 r1=0.6 x1=0.45 r0=1.1 x0=1.4 units=km
New Line.a grid ford linecode=wire length=9 units=km
New Transformer.up buses=[ford hill] kvs=[20 20] kvas=[6000 6000] xhl=0.05 %loadloss=0.01
New RegControl.up transformer=up winding=2 vreg=119 band=1.6 ptratio=100 ctprim=100
New Line.b hill inn linecode=wire length=5 units=km
New Load.ford bus1=ford kv=20 kw=2600 pf=0.92 vminpu=0.8 vmaxpu=1.2
New Load.inn bus1=inn kv=20 kw=900 pf=0.9 vminpu=0.8 vmaxpu=1.2
New Load.barn phases=1 bus1=inn.2 kv=11.55 kw=150 pf=0.9 vminpu=0.8 vmaxpu=1.2
{}
Set VoltageBases=[20]
CalcVoltageBases
Set MaxControlIter=500
"""
VILLAGE = """\
Clear
New Circuit.village basekv=33 pu=1.02 bus1=grid mvasc3=300 mvasc1=280
New Transformer.main buses=[grid yard] conns=[delta wye] kvs=[33 11] kvas=[4000 4000] xhl=6
New Transformer.boost buses=[yard top] kvs=[11 11] kvas=[4000 4000] xhl=0.1
New RegControl.boost transformer=boost winding=2 vreg=109 band=1.5 ptratio=60
New Linecode.pole nphases=3 units=km normamps=140
~ rmatrix=[0.52 | 0.11 0.53 | 0.10 0.12 0.51] xmatrix=[0.78 | 0.37 0.77 | 0.31 0.35 0.79]
New Line.trunk top cross linecode=pole length=3 units=km
New Line.east cross mill linecode=pole length=2 units=km
New Line.west phases=2 bus1=cross.1.3 bus2=farm.1.3 r1=0.9 x1=0.5 r0=1.4 x0=1.5 length=2
New Line.spur phases=1 bus1=farm.3 bus2=barn.3 r1=1.2 x1=0.6 r0=1.2 x0=0.6 length=1
New Line.gate bus1=mill bus2=quarry switch=yes
New Line.tie bus1=quarry bus2=top linecode=pole length=4 units=km
Open Line.tie 2
New Transformer.pit buses=[quarry pit] conns=[delta delta] kvs=[11 0.69] kvas=[500 500] xhl=4
New Capacitor.bank bus1=mill kv=11 kvar=150
New Loadshape.day npts=4 minterval=30 mult=[0.5 0.8 1.1 0.7]
New Loadshape.sun npts=2 interval=1 mult=[0.1 0.9]
New Load.mill bus1=mill kv=11 kw=420 kvar=140 daily=day
New Load.inn phases=1 bus1=cross.1 kv=6.35 kw=90 kvar=30 model=2 daily=day
New Load.forge phases=1 bus1=cross.2 kv=6.35 kw=110 kvar=45 model=5
New Load.farm phases=1 bus1=farm.1.3 conn=delta kv=11 kw=130 kvar=50 model=4
New Load.barn phases=1 bus1=barn.3 kv=6.35 kw=60 kvar=15
New Load.crusher bus1=pit conn=delta kv=0.69 kw=200 kvar=80
New PVSystem.roof phases=1 bus1=farm.1 kv=6.35 pmpp=50 kva=55 daily=sun
New Generator.weir bus1=quarry kv=11 kw=70 pf=0.97
Set VoltageBases=[33 11 0.69]
CalcVoltageBases
Solve
"""


def read(folder, text=VILLAGE, **options):
    (folder / "master.dss").write_text(text)
    return read_feeder(FeederOptions(source="master.dss", **options), folder)


def plain_engine(text=VILLAGE):
    """OpenDSS given the script as it stands."""
    dss.DSS.AllowChangeDir = False
    engine = dss.DSS.NewContext()
    dss.DSS.AllowChangeDir = True
    for line in [*text.splitlines(), "set tolerance=1e-9 maxiterations=200", "solve"]:
        engine.Text.Command = line
    return engine


def plain_voltages(engine, points):
    circuit = engine.ActiveCircuit
    found = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
    return np.array([found[point] for point in points if "-" not in point])
