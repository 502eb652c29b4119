"""The range of each public series, and warnings of those that look misread."""

import numpy as np

from simulator.errors import listing
from simulator.loads.axis import DAY, HOUR
from simulator.public_series import PublicSeries
from simulator.scenario.study import Study
from simulator.tariffs.prices import Range

_NIGHT = np.r_[22:24, 0:4]  # hours
_NIGHT_SHARE = 0.01  # of a node's output; a sensor's noise at night is less
_NOON = 9.5, 15.5  # the hours between which every zone's clock, and any roof, puts the sun's peak
_DEAR, _DOLLAR_SIZED = 2.0, ("$", "EUR", "GBP", "AUD", "CAD", "NZD", "CHF")  # per kWh, in these
_LONGEST_STEP = 2 * HOUR  # with longer steps, night cannot be told from evening


class PublicSurvey:
    """Takes in a scenario's public series, batch by batch."""

    def __init__(self, study: Study) -> None:
        self._study, self._steps = study, 0
        self._batches: dict[str, list[tuple[float, float, float]]] = {}  # least, sum and most
        self._solar_by_hour = np.zeros((24, len(study.feeder.nodes)))

    def add(self, public: PublicSeries) -> None:
        series = {"price": public.price, "buy": public.buy, "sell": public.sell}
        if self._study.scenario.solar:
            series["solar_p"] = public.solar_p.sum(axis=1)
            hours = (public.clock + self._study.axis.step_seconds // 2) % DAY // HOUR
            for hour in range(24):
                self._solar_by_hour[hour] += public.solar_p[hours == hour].sum(axis=0)
        for name, values in series.items():
            self._batches.setdefault(name, []).append((values.min(), values.sum(), values.max()))
        self._steps += len(public)

    def ranges(self) -> dict[str, Range]:
        found = {}
        for name, batches in self._batches.items():
            lows, sums, highs = np.transpose(batches)
            least, most = float(lows.min()), float(highs.max())
            found[name] = Range(least, float(np.clip(sums.sum() / self._steps, least, most)), most)
        return found

    def warnings(self) -> list[str]:
        return self._price_warnings() + self._solar_warnings()

    def _price_warnings(self) -> list[str]:
        currency, tariff = self._study.currency, self._study.scenario.tariff
        ranges, found = self.ranges(), []
        if currency not in _DOLLAR_SIZED:
            return []
        if self._study.scenario.feeder.price_varies and 0 < ranges["price"].most < _DEAR:
            found.append(
                f"warning: feeder.substation_cost is at most {ranges['price'].most:.4g} {currency} "
                "for each MWh. Its numbers are per MWh, so 25 cents for each kWh is 250."
            )
        return found + [
            f"warning: tariff.{key} averages {values.mean / 1e3:.4g} {currency} for each kWh. Its "
            "numbers are per kWh and not in cents, so 25 cents is 0.25."
            for key, values in ranges.items()
            if getattr(tariff, key, None) and values.mean / 1e3 > _DEAR
        ]

    def _solar_warnings(self) -> list[str]:
        axis, by_hour = self._study.axis, self._solar_by_hour
        if axis.step_seconds > _LONGEST_STEP:
            return []
        total, night = by_hour.sum(axis=0), by_hour[_NIGHT].sum(axis=0)
        phase = np.angle(np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24) @ by_hour)
        centre = phase * 24 / (2 * np.pi) % 24
        whole_days = axis.steps * axis.step_seconds >= DAY
        off_centre = whole_days & (total > 0) & ((centre < _NOON[0]) | (centre > _NOON[1]))
        if not len(nodes := np.flatnonzero((night > _NIGHT_SHARE * total) | off_centre)):
            return []
        names, worst = listing(self._study.feeder.nodes[node] for node in nodes), nodes[0]
        share = night[worst] / total[worst]
        fault = f"is centred on {round(centre[worst]) % 24:02}:00, too near the night"
        if share > _NIGHT_SHARE:
            fault = f"shines at night: {share:.0%} of it comes between 22:00 and 04:00"
        return [
            f"warning: on the clock of {axis.timezone}, the solar at {names} {fault}. A clock is "
            "probably wrong; check time.timezone, and the `timezone` of the solar data."
        ]
