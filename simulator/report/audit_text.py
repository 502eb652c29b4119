"""The result of an audit, in words."""

from typing import Any

from simulator.report.text import labelled, number


def audit_text(result: dict[str, Any]) -> str:
    claim, samples = result["claim"], result["samples"]
    load = "nominal load" if result["step"] is None else f"the loads of step {result['step']:,}"
    floor = f"the ledger's δ floor of {number(claim['delta_floor'], 3)}"
    if result["broken"]:
        verdict = "BROKEN."
    elif claim["empty"]:
        verdict = "Nothing is claimed, since the δ floor reaches 1. Try --without-floor."
    else:
        verdict = "Not broken. That is no proof: it tried one load, and three kinds of statistic."
    if not claim["covers_observer"]:
        verdict += " The paper makes this claim for the customer's own active flow only."

    def counted(evidence: dict[str, Any]) -> str:
        places = ["the load", f"its {evidence['neighbour']} neighbour"]
        here, there = places if evidence["likelier_at"] == "load" else places[::-1]
        return f"{evidence['hits']:,} at {here} and {evidence['other_hits']:,} at {there}"

    def bound(symbol: str, evidence: dict[str, Any]) -> str:
        if not evidence["bound"]:
            return f"{symbol} ≥ 0: no test showed more."
        return (
            f"{symbol} ≥ {number(evidence['bound'])}. Releases that passed the "
            f"{evidence['statistic']} test: {counted(evidence)}."
        )

    return labelled(
        [
            ("Verdict", verdict),
            (
                "Audited",
                f"customer {result['customer']} (β = {number(result['beta_mw'])} MW) against "
                f"{result['observer']}, {result['mechanism']}, at {load}; {samples:,} releases "
                f"counted at each load, at {100 * result['confidence']:g}% confidence",
            ),
            (
                "Claim",
                f"one step of one draw has μ = {number(claim['mu'])}, and so (ε, δ) = "
                f"({number(claim['epsilon'])}, {number(claim['delta_total'])}), "
                f"{'with' if claim['with_floor'] else 'without'} {floor}",
            ),
            ("Bound on ε", bound("ε", result["evidence"]["epsilon"])),
            ("Bound on μ", bound("μ", result["evidence"]["mu"])),
            (
                "Unmatched",
                f"{result['unmatched']['share']:.2%} of releases lay beyond all earlier ones at "
                f"the other load: {counted(result['unmatched'])}.",
            ),
        ]
    )
