"""The result of an audit, in words."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from simulator.loads.axis import duration_text
from simulator.mechanisms.kinds import ALL_BUT_ENERGY, DECLARED
from simulator.report.document import Document, Figure, Figures, Next, Tone
from simulator.report.words import command, energy, number, percent, power

if TYPE_CHECKING:
    from simulator.adversary.audits.result import Audit, Counts, Evidence, TwinHistories

# The words of the command that was run: those of "scenario", and those of each flag by its name.
Arguments = Mapping[str, Sequence[str]]


def audit_document(audit: "Audit", arguments: Arguments) -> Document:
    request = audit.request
    heading = (
        f"{request.study.name}: {request.study.scenario.mechanism.kind}, customer "
        f"{request.customer} against {request.observer.name}, {_watched(audit)}"
    )
    declared = request.guarantee.basis == DECLARED
    tone: Tone = "plain" if declared else "good"
    if audit.broken or audit.inconclusive:
        tone = "bad" if audit.broken else "caution"
    warnings = [f"For customer {request.customer}, {text}." for text in request.caveats]
    if audit.comparison:
        verdict, figures = _compared(audit, audit.comparison)
        return Document(
            verdict, tone, heading, figures, warnings=warnings, next=_next(audit, arguments)
        )
    if not audit.claim.covers_observer:
        warnings.append("The paper makes this claim for the customer's own active flow only.")
    if declared and not audit.broken:
        warnings.append("This claim is declared, not proved, and no audit can prove it.")
    return Document(
        _verdict(audit),
        tone,
        heading,
        _figures(audit),
        warnings=warnings,
        details=[Figures(_details(audit))],
        next=_next(audit, arguments),
    )


def _watched(audit: "Audit") -> str:
    step, seconds = audit.request.step, audit.steps * audit.request.study.axis.step_seconds
    steps = "one step" if audit.steps == 1 else f"{audit.steps:,} steps ({duration_text(seconds)})"
    if audit.request.study.fleet:
        return steps
    return f"{steps} at nominal load" if step is None else f"{steps} from step {step:,}"


def _verdict(audit: "Audit") -> str:
    claim, found = audit.claim, audit.outcome
    if audit.floor_broken:
        return "BROKEN. The battery meets its limits more often than the δ floor allows."
    if audit.broken:
        return "BROKEN. The observer tells neighbouring loads apart better than the claim allows."
    if claim.empty:
        why = "a neighbouring load has no plan, which makes the δ floor 1"
        why = why if claim.unplanned_neighbour else "the δ floor reaches 1"
        return f"Inconclusive. Nothing is claimed, since {why}."
    if not audit.inconclusive:
        return "Not broken, by an audit that would have caught a doubling of μ."
    start = "Inconclusive. This audit could not have caught a doubling of μ"
    if found.samples_needed:
        return f"{start}: that takes about {found.samples_needed:,} samples, not {found.samples:,}."
    return f"{start}, and more samples would not help: {_OBSTACLES[found.obstacle or 'floor']}."


_OBSTACLES = {
    "large": "the claim already lets the loads be told apart almost always",
    "floor": "the δ floor leaves room for it",
    "small": "μ is too small to measure",
    "observer": "its tests see too little through this observer",
}


def _figures(audit: "Audit") -> list[Figure]:
    claim, found = audit.claim, audit.outcome
    if audit.beta_kwh is None:
        change = power(audit.beta_mw) + (" at every step" if audit.steps > 1 else "")
    else:
        change = f"{energy(audit.beta_kwh / 1e3)}, once in the run"
    confidence = percent(audit.request.confidence)
    figures = [
        ("Claimed", f"μ = {number(claim.mu, 3)} for a change of {change}"),
        (
            "Found",
            f"μ ≥ {number(found.mu.bound, 3)}, which is {percent(found.mu.bound / claim.mu, 2)} of "
            f"the claim ({found.samples:,} samples, {confidence} confidence)",
        ),
    ]
    if found.epsilon.bound > claim.epsilon:
        figures += [("", f"ε ≥ {number(found.epsilon.bound, 3)}, not {number(claim.epsilon, 3)}")]
    if audit.limits and audit.limits.met:
        met = f"met in {audit.limits.met:,} of {audit.limits.histories:,} histories"
        figures += [("Limits", f"{met}, where the δ floor is {number(claim.delta_floor, 3)}")]
    if not audit.broken:
        figures += [("Scope", "no proof: one customer, a few neighbours and a few statistics")]
    return figures


def _details(audit: "Audit") -> list[Figure]:
    claim, found = audit.claim, audit.outcome
    rows = [
        (
            "Claim",
            f"(ε, δ) = ({number(claim.epsilon)}, {number(claim.delta_total)}), "
            f"{'with' if claim.with_floor else 'without'} the ledger's δ floor of "
            f"{number(claim.delta_floor, 3)}",
        ),
        ("Bound on ε", _bound("ε", found.epsilon)),
        ("Bound on μ", _bound("μ", found.mu)),
        (
            "Unmatched",
            f"{percent(found.unmatched.hits / found.samples)} of samples lay beyond all earlier "
            f"ones at the other load: {_counted(found.unmatched)}.",
        ),
    ]
    if found.samples_needed:
        rows += [("Power", f"{found.samples_needed:,} samples catch a doubling of μ")]
    return rows


def _counted(counts: "Counts") -> str:
    places = ["the load", f"its {counts.neighbour} neighbour"]
    here, there = places if counts.likelier_at == "load" else places[::-1]
    return f"{counts.hits:,} at {here} and {counts.other_hits:,} at {there}"


def _bound(symbol: str, evidence: "Evidence") -> str:
    if not evidence.bound:
        return f"{symbol} ≥ 0: no test showed more."
    return (
        f"{symbol} ≥ {number(evidence.bound)}. Samples that passed the "
        f"{evidence.counts.statistic} test: {_counted(evidence.counts)}."
    )


def _compared(audit: "Audit", found: "TwinHistories") -> tuple[str, list[Figure]]:
    claim, done, doing = "reordering the load", "reordered", "reordering"
    if audit.request.guarantee.hides == ALL_BUT_ENERGY:
        claim, done, doing = "reshaping the load at equal energy", "reshaped", "reshaping"
    figures = [
        ("Claimed", f"{claim} within covered periods changes no reading"),
        ("Covered", f"{found.covered:,} of {found.periods:,} whole periods of their own load"),
    ]
    if audit.inconclusive:
        why = "no change of the load stays covered" if found.covered else "none is covered"
        why = why if found.periods else "the run is shorter than one"
        return f"Inconclusive. No period could be {done}, since {why}.", figures
    tried = f"{audit.outcome.samples:,} {done} periods, in {found.pairs:,} pairs of histories"
    figures.append(("Tried", tried))
    if audit.broken:
        differ = f"{found.differing:,} of {found.readings:,} readings differ"
        figures.append(
            ("Found", f"{differ}, first {found.first_sensor} at step {found.first_step:,}")
        )
        return "BROKEN. The observer tells apart histories that must look the same.", figures
    figures += [
        ("Found", f"all {found.readings:,} readings are equal, bit for bit"),
        ("Scope", "each period's energy still shows, and so does the load in exposed steps"),
    ]
    verdict = f"Not broken. No {doing} changed any reading."
    if audit.reshaping and not audit.reshaping.hidden:
        verdict += " A moved appliance does show, which this claim does not cover."
        shows = (
            f"moving an appliance at equal energy shows from step {audit.reshaping.first_step:,}"
        )
        figures.append(("Not hidden", shows))
    return verdict, figures


def _next(audit: "Audit", arguments: Arguments) -> list[Next]:
    def again(why: str, flag: str, *values: object, drop: str = "") -> list[Next]:
        kept = [
            word for name, words in arguments.items() if name not in (flag, drop) for word in words
        ]
        return [Next(why, command("audit", *kept, *([flag, *values] if flag else [])))]

    request, scenario = audit.request, [*arguments["scenario"], *arguments.get("--set", [])]
    if audit.broken:
        seed = int(arguments.get("--seed", ["", "0"])[1]) + 1
        return again("Confirm it on new trials", "--seed", seed)
    if audit.inconclusive and audit.comparison:
        sizing = Next("Size the battery", command("size", *scenario))
        return [] if audit.comparison.covered else [sizing]
    if audit.inconclusive and (needed := audit.outcome.samples_needed):
        return again("Take enough samples", "--samples", needed)
    if audit.inconclusive and audit.outcome.obstacle == "floor":
        return again("Audit it without the floor", "--without-floor")
    if audit.inconclusive and audit.outcome.obstacle == "large" and audit.steps > 1:
        return again("Audit one step", "", drop="--window")
    if audit.inconclusive and audit.outcome.obstacle == "observer" and "--observer" in arguments:
        return [Next("Audit the observer that the claim names", command("audit", *scenario))]
    if audit.steps == 1 < request.study.axis.steps and audit.beta_kwh is None:
        day = 86_400 % request.study.axis.step_seconds == 0
        return again(
            "Test the noise across steps", "--window", "1d" if day else 24, drop="--samples"
        )
    return [Next("Simulate it", command("run", *scenario))]
