"""One scenario under each mechanism, with the same loads, customers and promise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.findings.comparison import Secret
from simulator.grid.feeder import Feeder
from simulator.mechanisms.kinds import CUSTOM, KINDS, NONPRIVATE, ONE_CHANGE
from simulator.mechanisms.options import MechanismOptions
from simulator.scenario.document import ScenarioDocument
from simulator.scenario.public_keys import FeederSection
from simulator.scenario.schema import Privacy, RunOptions
from simulator.scenario.study import Study, build_study

KETTLE = Secret(beta_kwh=0.1, epsilon=4.0, delta=1e-5)

_PAPER_TAN_PHI = 0.5
_SLACK = 1e-5  # of a reserve, for the solver; any more would let the plan trade energy


@dataclass(frozen=True, eq=False)
class Setups:
    document: ScenarioDocument
    base: Study  # its customers are those whom every mechanism protects
    secret: Secret

    @staticmethod
    def of(document: ScenarioDocument) -> "Setups":
        scenario, secret = document.scenario, KETTLE
        own = build_study(_as_stated(document)) if scenario.mechanism.kind == CUSTOM else None
        if privacy := scenario.privacy:
            size = privacy.beta_kwh or KETTLE.beta_kwh
            if own and len(betas := own.customers.beta[own.customers.beta > 0]):
                size = 1e3 * float(betas.min()) * own.axis.step_hours
            secret = Secret(size, privacy.epsilon, privacy.delta)
        if scenario.batteries:
            return Setups(document, build_study(_under(document, "best-effort")), secret)
        if own and own.customer_names:
            return Setups(document, own, secret)
        raise InputError(
            f"{document.origin}: compare needs a [batteries] section, which says whom to "
            "protect. Add it, with capacity_kwh and power_kw, as in `dpopf scenarios street`."
        )

    @property
    def warnings(self) -> list[str]:
        """What the scenario states, and a comparison cannot apply to every mechanism alike."""
        scenario, found = self.document.scenario, []
        keys = scenario.privacy.model_fields_set if scenario.privacy else set()
        events = {event.kind for event in scenario.events}
        left = [f"privacy.{key}" for key in sorted(keys - vars(self.secret).keys())]
        if "beta" in events:
            left.append("beta events")
        if scenario.mechanism.kind == CUSTOM:
            found.append(
                "Your own mechanism runs as the scenario states it. The others hide its smallest "
                "β, at the scenario's ε and δ."
            )
        elif left:
            found.append(f"Left out, so that all are compared alike: {', '.join(left)}.")
        if scenario.run.ac:
            found.append("The AC check of run.ac is left out.")
        if "battery-outage" in events:
            found.append("Battery outages spare the DERs.")
        return found

    def study(self, kind: str) -> Study:
        """Every study has the base's seed, on which generated loads may depend."""
        parts, seed = KINDS[kind], self.base.seed
        if kind == CUSTOM:
            return build_study(_as_stated(self.document), seed)
        if not parts.dispatch.perturbs:
            privacy = Privacy(**vars(self.secret)) if parts.hides == ONE_CHANGE else None
            return build_study(_under(self.document, kind, privacy=privacy), seed)
        privacy = Privacy(
            epsilon=self.secret.epsilon,
            delta=self.secret.delta,
            window=1,
            beta_mw=dict.fromkeys(self.base.customer_names, self.beta_mw),
        )
        stated = self.document.scenario.feeder
        given = FeederSection(source="given")
        if stated.price_varies:
            given = given.model_copy(update={"substation_cost": stated.substation_cost})
        document = _under(self.document, kind, privacy=privacy, ders=None, feeder=given)
        # The reserve depends on how many limits there are, so DERs must stand there to find it.
        room_p = room_q = np.zeros(len(self.base.feeder.nodes))
        room_p[self.base.customers.nodes] = 1.0
        trial = build_study(replace(document, feeder_object=self._widened(room_p, room_q)), seed)
        noise = trial.customers.protection()
        room_p = (1 + _SLACK) * noise.reserve * noise.sigma
        slope = np.maximum(np.abs(trial.feeder.tan_phi), np.abs(noise.reactive.ratio))
        room_q = np.maximum(slope * room_p, (1 + _SLACK) * noise.reserve * noise.sigma_q)
        return build_study(replace(document, feeder_object=self._widened(room_p, room_q)), seed)

    @property
    def beta_mw(self) -> float:
        """The secret's energy, all in one step."""
        return self.secret.beta_kwh / 1e3 / self.base.axis.step_hours

    def _widened(self, room_p: Floats, room_q: Floats) -> Feeder:
        """The feeder with this much more room either way. A new DER trades at the grid's price."""
        feeder = self.base.feeder
        new = (room_p > 0) & ~feeder.has_der
        return replace(
            feeder,
            p_min=feeder.p_min - room_p,
            p_max=feeder.p_max + room_p,
            q_min=feeder.q_min - room_q,
            q_max=feeder.q_max + room_q,
            tan_phi=np.where(new, _PAPER_TAN_PHI, feeder.tan_phi),
            cost=np.where(new, feeder.cost[0], feeder.cost),
        )


def _as_stated(document: ScenarioDocument) -> ScenarioDocument:
    """With every series kept, and none of the slow ones that a comparison does not read."""
    run = RunOptions(**document.scenario.run.model_dump(exclude={"ac", "prices", "keep"}))
    return replace(document, scenario=document.scenario.model_copy(update={"run": run}))


def _under(document: ScenarioDocument, kind: str = NONPRIVATE, **sections: Any) -> ScenarioDocument:
    """The scenario under another mechanism, less what that one has no use for."""
    scenario, parts = _as_stated(document).scenario, KINDS[kind]
    stated, unused, dropped = scenario.mechanism, {"mu", "noisy_lines"}, {"beta"}
    # A period that was chosen for one rule need not suit another.
    if not parts.has_periods or (stated.parts.has_periods and stated.kind != kind):
        unused.add("period")
    if not parts.meter:
        dropped.add("battery-outage")
    options = stated.model_dump(exclude_unset=True, exclude=unused)
    changes = {
        # A second sample would have to share the step's ε, and so need more noise.
        "mechanism": MechanismOptions(**options | {"kind": kind, "on_infeasible": "record"}),
        "batteries": scenario.batteries if parts.meter else None,
        "privacy": None,
        "events": tuple(event for event in scenario.events if event.kind not in dropped),
    }
    return replace(document, scenario=scenario.model_copy(update=changes | sections))
