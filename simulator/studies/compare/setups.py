"""One scenario under each mechanism, with the same loads, customers and promise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.findings.comparison import Secret
from simulator.grid.feeder import Feeder
from simulator.grid.readers import FeederOptions
from simulator.mechanisms.kinds import KINDS, NONPRIVATE, ONE_CHANGE
from simulator.mechanisms.options import MechanismOptions
from simulator.scenario.document import Document
from simulator.scenario.schema import Privacy, RunOptions
from simulator.scenario.study import Study, build_study

KETTLE = Secret(beta_kwh=0.1, epsilon=4.0, delta=1e-5)

_PAPER_TAN_PHI = 0.5
_SLACK = 1e-5  # of a reserve, for the solver; any more would let the plan trade energy


@dataclass(frozen=True, eq=False)
class Setups:
    document: Document
    base: Study  # under a battery rule, so that it knows who has a battery
    secret: Secret

    @staticmethod
    def of(document: Document) -> "Setups":
        scenario, secret = document.scenario, KETTLE
        if scenario.batteries is None:
            raise InputError(
                f"{document.origin}: compare needs a [batteries] section, which says whom to "
                "protect. Add it, with capacity_kwh and power_kw, as in `dpopf scenarios street`."
            )
        if privacy := scenario.privacy:
            secret = Secret(privacy.beta_kwh or KETTLE.beta_kwh, privacy.epsilon, privacy.delta)
        return Setups(document, build_study(_under(document, "best-effort")), secret)

    @property
    def warnings(self) -> list[str]:
        """What the scenario states, and a comparison cannot apply to every mechanism alike."""
        scenario = self.document.scenario
        keys = scenario.privacy.model_fields_set if scenario.privacy else set()
        events = {event.kind for event in scenario.events}
        left = [f"privacy.{key}" for key in sorted(keys - vars(self.secret).keys())]
        left += ["beta events"] * ("beta" in events) + ["run.ac"] * scenario.run.ac
        found = [f"Left out, so that all are compared alike: {', '.join(left)}."] * bool(left)
        return found + ["Battery outages spare the DERs."] * ("battery-outage" in events)

    def study(self, kind: str) -> Study:
        """Every study has the base's seed, on which generated loads may depend."""
        traits, seed = KINDS[kind], self.base.seed
        if not traits.dispatch.perturbs:
            privacy = Privacy(**vars(self.secret)) if traits.hides == ONE_CHANGE else None
            return build_study(_under(self.document, kind, privacy=privacy), seed)
        privacy = Privacy(
            epsilon=self.secret.epsilon,
            delta=self.secret.delta,
            window=1,
            beta_mw=dict.fromkeys(self.base.customer_names, self.beta_mw),
        )
        document = _under(
            self.document, kind, privacy=privacy, ders=None, feeder=FeederOptions(source="given")
        )
        # The reserve depends on how many limits there are, so DERs must stand there to find it.
        room_p = room_q = np.isin(np.arange(len(self.base.feeder.nodes)), self.base.owners) * 1.0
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


def _under(document: Document, kind: str = NONPRIVATE, **sections: Any) -> Document:
    """The scenario under another mechanism, less what that one has no use for."""
    scenario, traits = document.scenario, KINDS[kind]
    unused = {"rule", "noisy_lines", *["period"] * (not traits.has_periods)}
    options = scenario.mechanism.model_dump(exclude_unset=True, exclude=unused)
    dropped = {"beta", *["battery-outage"] * (not traits.meter)}
    changes = {
        # A second draw would have to share the step's ε, and so need more noise.
        "mechanism": MechanismOptions(**options | {"kind": kind, "on_infeasible": "record"}),
        "batteries": scenario.batteries if traits.meter else None,
        "privacy": None,
        "events": tuple(event for event in scenario.events if event.kind not in dropped),
        "run": RunOptions(**scenario.run.model_dump(exclude={"ac", "keep"})),
    }
    return replace(document, scenario=scenario.model_copy(update=changes | sections))
