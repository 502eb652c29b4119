"""What a script may ask of OpenDSS. Whatever is not listed here never reaches it."""

import re


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Commands that change only the circuit in memory, and go through with their arguments.
PLAIN_COMMANDS = _names(
    """calcvoltagebases setkvbase setbusxy makebuslist reprocessbuses buildy init allocateloads
    setloadandgenkv open close enable disable"""
)
# Commands that report, draw, write or call out, and leave the circuit as it is.
SKIPPED_COMMANDS = _names(
    """save show plot dump export help ? panel about fileedit formedit doscmd get reset sample
    voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals
    capacity classes userclasses zsc zsc10 zsc012 zscrefresh ysc puvoltages varvalues varnames
    variable alignfile top vdiff summary distribute di_plot comparecases yearlycurves visualize
    closedi addbusmarker clearbusmarkers uuids cvrtloadshapes nodediff nodelist pstcalc relcalc
    cleanup calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads
    exportvviolations allpceatbus allpdeatbus totalpowers giscoords comhelp interpolate rotate
    rephase _showcontrolqueue wait quit next finishtimestep updatestorage"""
)
# Options that shape the circuit or its snapshot. Any other is skipped.
OPTIONS = _names(
    """voltagebases defaultbasefrequency basefrequency frequency loadmult genmult controlmode
    maxiterations miniterations maxcontroliter tolerance algorithm earthmodel allocationfactors
    cfactors numallociterations %normal longlinecorrection"""
)
# Options that would change what the circuit means, with the first letter of the value that is read.
FIXED_OPTIONS = {"cktmodel": "m", "loadmodel": "p", "allowduplicates": "nf"}

SHAPES = _names("loadshape tshape priceshape")
PROTECTION = _names("relay recloser fuse")
SWITCHES = PROTECTION | {"swtcontrol"}
CONTROLS = SWITCHES | _names(
    "regcontrol capcontrol invcontrol expcontrol gendispatcher storagecontroller"
)
SERIES = ("vsource", "line", "transformer", "autotrans", "reactor", "capacitor", "fault")
GENERATORS = ("generator", "pvsystem", "storage")
SKIPPED_CLASSES = _names("monitor")
CLASSES = (
    SHAPES
    | CONTROLS
    | {*SERIES, *GENERATORS}
    | _names(
        """load linecode xycurve growthshape tcc_curve spectrum wiredata cndata tsdata linespacing
        linegeometry xfmrcode energymeter sensor"""
    )
)

LIBRARY = re.compile(r"usermodel|shaftmodel|.*dll")
SKIPPED_PROPERTY = re.compile(r"debugtrace|memorymapping|(user|shaft|dyna)data")


def harmless_action(kind: str, action: str) -> bool:
    """A shape's other actions save it, and so do a meter's."""
    return kind in SWITCHES or (kind in SHAPES and action.lower().startswith("n"))
