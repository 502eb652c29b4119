"""The privacy statement, in words."""

import math
from collections import Counter
from typing import Any

from simulator.errors import listing, plural
from simulator.findings.statement import caveats
from simulator.report.text import number, paragraph, table
from simulator.store.accounts import TYPED_SEED

_COLUMNS = {
    "β MW": "beta_mw",
    "β Mvar": "beta_mvar",
    "draws": "draws",
    "ε exact": "epsilon",
    "ε linear": "epsilon_linear",
    "δ linear": "delta_linear",
    "δ floor": "delta_floor",
    "ε within δ": "epsilon_within_delta",
}


def guarantee_text(entry: dict[str, Any]) -> str:
    """One customer's line of the ledger, in words."""
    if entry["unprotected_steps"]:
        return f"nothing is guaranteed: {plural(entry['unprotected_steps'], 'unprotected step')}"
    if entry["delta_total"] >= 1:
        return "nothing is guaranteed: the δ floor reaches 1"
    if entry["claim_refuted"]:
        return "nothing is guaranteed: the measured leak is above the paper's claim"
    if not entry["guaranteed"]:
        return "nothing is guaranteed" + (": shared noise" if entry["epsilon"] < math.inf else "")
    return f"(ε, δ) = ({number(entry['epsilon'], 5)}, {number(entry['delta_total'])})"


def reach_text(statement: dict[str, Any]) -> str:
    """The change of load that the figures are about, from the least of any customer to the most."""

    def span(key: str) -> str:
        values = [entry[key] for entry in statement["customers"].values() if entry[key]]
        ends = (min(values), max(values)) if values else ()
        return " to ".join(dict.fromkeys(number(end, 3) for end in ends))

    reactive = f", with up to {span('beta_mvar')} Mvar," * bool(span("beta_mvar"))
    text = f"change of up to β = {span('beta_mw') or 0} MW{reactive} in one customer's load"
    return text + ", depending on the customer" * (" to " in span("beta_mw") + span("beta_mvar"))


def reading_text(statement: dict[str, Any]) -> str:
    """What holds for one reading of a meter file, where that is more than one step."""
    wide = {n: e for n, e in statement["customers"].items() if (e["reading_steps"] or 1) > 1}
    if not wide:
        return ""
    name, entry = max(wide.items(), key=lambda item: item[1]["reading_epsilon"])
    holds = f"(ε, δ) = ({number(entry['reading_epsilon'])}, {number(entry['reading_delta'])})"
    return (
        f"For one reading that moves the load by up to β, the worst off, customer {name}, has "
        f"{holds if entry['reading_delta'] < 1 else 'no guarantee'}."
    )


def coverage(statement: dict[str, Any]) -> dict[str, str]:
    """For each observer, a phrase: how many customers one release protects, on what basis."""
    entries = list(statement["customers"].values())
    phrases = {}
    for spec in entries[0]["observers"] if entries else ():
        seen = [entry["observers"][spec] for entry in entries]
        counts = Counter(v["basis"] if v["protected"] else "no protection" for v in seen)
        if len(counts) == 1:
            phrases[spec] = next(iter(counts))
        else:
            phrases[spec] = ", ".join(f"{basis} for {n}" for basis, n in counts.most_common())
    return phrases


def statement_text(statement: dict[str, Any]) -> str:
    customers, window = statement["customers"], statement["window"]
    bare = f"No protection, since they get no noise: {listing(statement['unprotected'], 20)}."
    if not customers:
        return paragraph(f"Nobody is protected in this run. {bare}")
    scope = (
        f"all {plural(statement['steps'], 'step')}"
        if window is None
        else f"the worst window of {window}"
    )
    if str(window).isdecimal():
        scope = f"the worst window of {plural(int(window), 'step')}"
    if not statement["complete"]:
        scope += " saved so far"
    apart = any(entry["beta_mvar"] for entry in customers.values())
    columns = {head: key for head, key in _COLUMNS.items() if apart or key != "beta_mvar"}
    ledger = table(
        ["customer", *columns, "spotted", "guarantee"],
        [
            [name, *map(e.get, columns.values()), f"{e['detection_rate']:.1%}", guarantee_text(e)]
            for name, e in customers.items()
        ],
    )
    specs = list(next(iter(customers.values()))["observers"])
    verdicts = table(
        ["customer", *specs],
        [[name, *(v["verdict"] for v in e["observers"].values())] for name, e in customers.items()],
    )
    notes = [
        "ε within δ: the ε that holds at the δ above with the floor taken out of it, not added.",
        "spotted: how often the best test detects a change of β, at 1% false alarms.",
        "ε linear, δ linear: the paper's rule, which adds up the ε and δ of every draw.",
    ]
    if "masked" in statement["mechanisms"] and any(e["guaranteed"] for e in customers.values()):
        notes.append("The masked mechanism's figures are proved, for anyone who watches the grid.")
    if set(statement["mechanisms"]) - {"masked", "deterministic"}:
        notes.append(
            "The figures of the paper's mechanisms are claimed by the paper, for an observer of "
            "the customer's own active flow only."
        )
        notes.append(
            f"measured: by solving at the neighbouring loads on {statement['measured_steps']} "
            "steps. That is a measurement, not a proof. What was not measured counts as no "
            "protection."
        )
    notes += [f"Customer {name}: {flag}." for name, e in customers.items() for flag in e["flags"]]
    notes += [f"For {listing(names)}, {text}." for text, names in caveats(statement).items()]
    notes += [reading_text(statement)] * bool(reading_text(statement))
    notes += [f"{TYPED_SEED[0].upper()}{TYPED_SEED[1:]}"] * statement["typed_seed"]
    notes += statement["unchecked"]
    notes += [bare] * bool(statement["unprotected"])
    return "\n\n".join(
        [
            f"Privacy spent over {scope}, at δ = {statement['delta']:g} plus the floor",
            ledger,
            "What one release with noise leaks to each observer (μ: lower is safer)",
            verdicts,
            "\n".join(map(paragraph, notes)),
        ]
    )
