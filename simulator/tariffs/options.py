"""The keys that state a price, and the `[tariff]` section."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, TypeAdapter, field_validator, model_validator

from simulator.loads.meters import PriceFile
from simulator.settings import Settings
from simulator.tariffs.windows import Money, Window, window_schedule

_NUMBER, _WINDOWS = TypeAdapter(Money), TypeAdapter(tuple[Window, ...])
_FORMS = (
    "give a number with a decimal point and no unit, a list of windows such as [{ price = 0.25 }], "
    'or a file, as in { file = "prices.csv" }'
)


class Markup(Settings):
    """A price times `scale`, plus `adder`. By itself, it marks up the substation's price."""

    scale: Money = 1.0
    adder: Money = 0.0


class PriceSeries(PriceFile, Markup):
    """Prices from a file, or from a pandas Series."""

    repeat: bool = False


def _one_form(value: Any) -> Any:
    """Tell the forms of a price apart, so that a mistake is explained for that form alone."""
    if hasattr(value, "to_numpy"):
        value = {"data": value}
    elif isinstance(value, dict) and "price" in value:
        value = [value]
    if isinstance(value, list | tuple):
        if not value or not all(isinstance(window, dict | Window) for window in value):
            raise ValueError(_FORMS)
        window_schedule(windows := _WINDOWS.validate_python(value))
        return windows
    if isinstance(value, dict):
        if value and value.keys() <= Markup.model_fields.keys():
            return Markup.model_validate(value)
        return PriceSeries.model_validate(value)
    if value is None or isinstance(value, Markup):
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(_FORMS) from None
    return _NUMBER.validate_python(number)


PriceKey = Annotated[
    float | PriceSeries | Markup | tuple[Window, ...] | None, BeforeValidator(_one_form)
]


class TariffOptions(Settings):
    """What each home pays. Numbers, windows and adders are per kWh."""

    buy: PriceKey = None
    sell: PriceKey = None
    standing_charge: Money = 0.0  # for each day
    urdb: str | dict[str, Any] | None = None  # a file, or from Python the record itself
    currency: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _markup_has_a_price(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.keys() & Markup.model_fields.keys():
            raise ValueError(
                "`scale` and `adder` go inside a price, as in buy = { scale = 1.2, adder = 0.15 }"
            )
        return keys

    @field_validator("currency", mode="before")
    @classmethod
    def _currency_code(cls, value: Any) -> Any:
        code = {"€": "EUR", "£": "GBP"}.get(text := str(value).strip(), text.upper())
        if code != "$" and not (len(code) == 3 and code.isascii() and code.isalpha()):
            raise ValueError('give a code of three letters, such as "EUR" or "AUD"')
        return code

    @field_validator("urdb", mode="before")
    @classmethod
    def _file_or_record(cls, value: Any) -> Any:
        if not (value and isinstance(value, str | dict)):
            raise ValueError('give the path of a JSON file, such as "record.json"')
        return value

    @model_validator(mode="after")
    def _record_stands_alone(self) -> Self:
        others = sorted(self.model_fields_set & {"buy", "sell", "standing_charge"})
        if self.urdb and others:
            raise ValueError(f"`urdb` gives the whole tariff, so remove `{'` and `'.join(others)}`")
        return self
