"""From the pipeline's results to the series of a run file. Only here do they get their paths."""

import numpy as np

from simulator.engine.pipeline import Results
from simulator.loads.sources import LoadBatch
from simulator.scenario.study import Study
from simulator.store.assembly import Arrays
from simulator.store.layout import BATTERY_SERIES, EVENTS, OPTIONAL_SERIES, SERIES
from simulator.store.observed import observed_series


def series_of(results: Results) -> Arrays:
    batch, metered, dispatched = results.batch, results.metered, results.dispatched
    release, state = dispatched.release, dispatched.state
    generation_p, generation_q = release.output_p.copy(), release.output_q.copy()
    generation_p[:, 0], generation_q[:, 0] = state.flow_p[:, 0], state.flow_q[:, 0]
    series: Arrays = {
        "public/substation_price": batch.public.price,
        "public/buy": batch.public.buy,
        "public/sell": batch.public.sell,
        **observed_series(state),
        "truth/load_p": batch.load_p,
        "truth/load_q": batch.load_q,
        "truth/solar_p": batch.public.solar_p,
        "truth/generation_p": generation_p,
        "truth/generation_q": generation_q,
        "truth/plan/output_p": release.planned_p,
        "truth/plan/nonprivate_output_p": dispatched.nonprivate.planned_p,
        "steps/status": release.status,
        "steps/draws": release.draws,
        "steps/expected_cost": release.expected_cost,
        "steps/cost": dispatched.cost,
        "steps/nonprivate_cost": dispatched.nonprivate.expected_cost,
        "steps/gap": release.gap,
        "steps/violation": release.violation,
    }
    series |= {f"truth/plan/{name}": values for name, values in release.details.items()}
    series |= {f"ledger/{name}": values for name, values in vars(results.ledger).items()}
    series |= dispatched.ac
    if release.curtailed_p is not None:
        series["truth/curtailed_p"] = release.curtailed_p
    if dispatched.nonprivate.curtailed_p is not None:
        series["truth/plan/nonprivate_curtailed_p"] = dispatched.nonprivate.curtailed_p
    if dispatched.taps_at_end is not None:
        series["steps/taps_at_end"] = dispatched.taps_at_end
    if prices := results.prices:
        series["truth/price"] = prices.total
        series |= {f"truth/price_{name}": values for name, values in vars(prices).items()}
    if batch.away is not None:
        series["truth/away"] = batch.away
    if homes := metered.homes:
        series |= {
            "truth/draw_p": metered.draw_p,
            "truth/draw_q": metered.draw_q,
            "truth/charge": homes.charge,
            "truth/battery_p": homes.battery_p,
            "truth/spill_p": homes.spill_p,
            "ledger/exposed": homes.exposed,
            "ledger/stored_energy": homes.stored_energy,
        }
    return series


def joined(study: Study, parts: list[Arrays]) -> Arrays:
    """A series that only some parts have, such as the noise's spread, is zero in the others."""
    if len(parts) < 2:
        return parts[0] if parts else _no_steps(study)
    shapes = {path: values.shape[1:] for part in parts for path, values in part.items()}
    return {
        path: np.concatenate(
            [p[path] if path in p else np.zeros((len(p["steps/cost"]), *shape)) for p in parts]
        )
        for path, shape in shapes.items()
    }


def _no_steps(study: Study) -> Arrays:
    """Empty series, so that a run that stops at once is still a whole file."""
    return {
        path: np.zeros((0, len(study.names(series.columns))) if series.columns else 0)
        for path, series in SERIES.items()
        if (path not in OPTIONAL_SERIES and (study.fleet or path not in BATTERY_SERIES))
        or (path.startswith("truth/price") and study.scenario.run.prices)
    }


def without_blanks(series: Arrays) -> Arrays:
    """Leave out those in which one row of zeros stands for every step. The file is zero there."""
    return {
        path: values
        for path, values in series.items()
        if not values.size or values.strides[0] or values[0].any()
    }


def appliances_of(loads: LoadBatch, steps: int) -> Arrays:
    """What appliance attacks are scored against."""
    return {"truth/appliance_p": np.hstack(loads.appliances)[:steps]} if loads.appliances else {}


def events_of(loads: LoadBatch, ended: int) -> Arrays:
    """The switchings that began before the time `ended`, as the columns of /truth/events."""
    if not loads.switchings:
        return {}
    columns = zip(*(vars(events).values() for events in loads.switchings), strict=True)
    table = {name: np.concatenate(parts) for name, parts in zip(EVENTS, columns, strict=True)}
    return {name: values[table["on"] < ended] for name, values in table.items()}
