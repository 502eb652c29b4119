"""Choosing the rows of a meter file: by content, by filter and by customer."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Ints
from simulator.errors import InputError, listing, suggest
from simulator.files.delimited import fold
from simulator.files.faults import FixableError, RowError, toml
from simulator.loads.meters.body import Body, Labels
from simulator.loads.meters.layout import Layout, match_names
from simulator.loads.meters.options import Names, Request, as_tuple
from simulator.loads.meters.source import MeterSource
from simulator.loads.meters.stamps import as_counts, cer_times, is_clock, is_stamp

_DIGIT = re.compile(r"\d")


class NoRowsError(FixableError):
    """A file has none of the wanted rows. Among several files, that is no fault."""


@dataclass(frozen=True)
class ChosenRows:
    """The rows that hold wanted readings."""

    body: Body
    customers: tuple[str, ...]  # the wanted names that the rows match; empty for one series
    customer: Ints  # of each row, as a position in `customers`
    register: Ints  # rows that differ in a filtered column are added up, not duplicates
    registers: tuple[str, ...]
    signs: Ints  # (register,), -1 for those that are subtracted


def choose_rows(source: MeterSource, body: Body, layout: Layout, request: Request) -> ChosenRows:
    if request.bad_rows == "skip":
        body = _without_bad_rows(body, layout, request)
    body = _without_furniture(source, body, layout, request)
    if request.where:
        kept = _matching(source, body, request.where, "where", request)
        if request.subtract_where:
            minus = _matching(source, body, request.subtract_where, "subtract_where", request)
            if (kept & minus).any():
                raise InputError(
                    f"{body.place(int((kept & minus).argmax()))} matches both `where` and "
                    "`subtract_where`. Narrow one of them."
                )
            kept |= minus
        if not kept.all():
            left = body.keep(~kept)
            kinds_left = [repr(text) for at in layout.filters for text in left.labels(at).values]
            request.note(
                f"ignored: {len(left):,} rows that `where` leaves out: {listing(kinds_left)}"
            )
        body = body.keep(kept)
    customers: tuple[str, ...] = ()
    customer = np.zeros(len(body), dtype=np.int32)
    if layout.customer is not None:
        labels = body.labels(layout.customer)
        if "" in labels.values and len(labels.values) > 1:
            place = body.place(labels.first_row(labels.values.index("")), layout.customer)
            raise RowError(f"{place}: the customer is blank.")
        where = f"{source.label}, column {source.header[layout.customer]!r}"
        found, customers = _choose_customers(where, labels, request)
        positions = np.full(len(labels.values), -1, dtype=np.int32)
        positions[found] = np.arange(len(found))
        customer = positions[labels.codes]
        if len(found) < len(labels.values):
            body, customer = body.keep(customer >= 0), customer[customer >= 0]
    register = np.zeros(len(body), dtype=np.int32)
    filters = () if request.prices else layout.filters  # prices are never added up
    for column in filters:
        labels = body.labels(column)
        kinds = pd.factorize(np.array([fold(value) for value in labels.values], dtype=object))[0]
        register = pd.factorize(register.astype(np.int64) * len(kinds) + kinds[labels.codes])[0]
    firsts = np.unique(register, return_index=True)[1] if filters else np.zeros(1, dtype=int)
    names = [" ".join(body.labels(at)[row] for at in filters) for row in firsts]
    signs = np.ones(len(firsts), dtype=int)
    if request.subtract_where and request.where:
        signs[~_matching(source, body, request.where, "where", request.but(notes=[]))[firsts]] = -1
    return ChosenRows(body, customers, customer, register, tuple(names), signs)


def _without_bad_rows(body: Body, layout: Layout, request: Request) -> Body:
    """Drop the rows with no customer, or with a time unlike those of most rows."""
    kept = np.ones(len(body), dtype=bool)
    for column in (*layout.time, *([] if layout.customer is None else [layout.customer])):
        labels = body.labels(column)
        sound = np.array(labels.values, dtype=object) != ""
        if column in layout.time and request.format == "cer":
            sound = cer_times(labels.values) >= 0
        elif column in layout.time and request.time_format is None:
            for test in (is_stamp, is_clock, lambda text: as_counts([text]) is not None):
                passed = np.array(list(map(test, labels.values)))
                if passed[labels.codes].mean() > 0.5:
                    sound = passed
                    break
        kept &= sound[labels.codes] | ~sound.any()
    if kept.all() or not kept.any():
        return body
    request.note(
        f"ignored: {len(kept) - kept.sum():,} rows with no sound time or customer, as at "
        + body.place(int(kept.argmin()))
    )
    return body.keep(kept)


def _without_furniture(source: MeterSource, body: Body, layout: Layout, request: Request) -> Body:
    """Drop empty rows, repeats of the header, and totals below the last reading."""
    column = layout.time[0]
    if body.has_datetimes(column):
        return body
    labels = body.labels(column)
    digitless = np.array([not _DIGIT.search(value) for value in labels.values])
    if not digitless.any():
        return body
    undated = digitless[labels.codes]
    if undated.all():
        raise InputError(
            f"{body.place(0, column)}: {labels[0]!r} is not a time, nor is any cell below it. "
            "Name the column of times in `time_column`."
        )
    last = len(body) - 1 - int(np.argmin(undated[::-1]))
    rows = np.flatnonzero(undated)
    suspects = body.frame.iloc[rows].astype(object)
    for row, cells in zip(rows.tolist(), suspects.itertuples(index=False), strict=True):
        texts = [str(cell).strip() for cell in cells if not pd.isna(cell)]
        words = [text for text in texts if text[:1].isalpha() or text.startswith("#")]
        if not any(texts):
            continue
        if words and set(map(fold, words)) <= set(map(fold, source.header)):
            request.note(f"ignored: a repeat of the header at {body.place(row)}")
        elif labels[row].startswith("#") or (row > last and (labels[row] or _is_total(words))):
            request.note(f"ignored: {words[0] if words else labels[row]!r} at {body.place(row)}")
        else:
            what = f"{labels[row]!r} is not a time" if labels[row] else "the time is blank"
            raise RowError(f"{body.place(row, column)}: {what}.")
    return body.keep(~undated)


def _is_total(words: list[str]) -> bool:
    return any(fold(word).startswith(("total", "sum")) for word in words)


def _matching(
    source: MeterSource, body: Body, filters: dict[str, Names], key: str, request: Request
) -> Bools:
    """The rows that match a pattern in every filtered column. In a pattern, * is any text."""
    kept = np.ones(len(body), dtype=bool)
    for name, patterns in filters.items():
        labels = body.labels(source.position(name))
        matches = {p: _matches(p, labels.values) for p in as_tuple(patterns)}
        hits = np.any(list(matches.values()), axis=0)
        for pattern, own in matches.items():
            if not any(own):
                wider = f"{pattern.rstrip('*')}*"
                opens = any(fold(value).startswith(fold(wider[:-1])) for value in labels.values)
                error = InputError if hits.any() or key != "where" else NoRowsError
                raise error(
                    f"{source.label}: no row has {pattern!r} in column {name!r}, which holds "
                    f"{listing(map(repr, labels.values))}. In `{key}`, name a whole value"
                    + (f", or end with a star, as in {toml(wider)}." if opens else ".")
                    + suggest(pattern, labels.values)
                )
        shown = listing(repr(value) for value, hit in zip(labels.values, hits, strict=True) if hit)
        verb = "taking" if key == "where" else "subtracting"
        request.note(f"read: {verb} the rows where {name!r} is {shown}")
        kept &= hits[labels.codes]
    if not kept.any():
        raise InputError(f"{source.label}: no row meets every condition in `{key}`. Remove one.")
    return kept


def _matches(pattern: str, values: list[str]) -> list[bool]:
    form = re.compile(".*".join(map(re.escape, fold(pattern).split("*"))))
    return [bool(form.fullmatch(fold(value))) for value in values]


def _choose_customers(
    place: str, labels: Labels, request: Request
) -> tuple[list[int], tuple[str, ...]]:
    """The codes of the customers to keep, and their nodes unless they make one series."""
    have = labels.values
    if request.matching == "order" and request.customer is None:
        return list(range(len(have))), tuple(have)
    sought = request.wanted if request.customer is None else [request.customer]
    found = match_names(place, have, sought, headers=False)
    if not found and len(have) == 1 and request.customer is None:
        return [0], ()
    if not found and request.customer is not None:
        raise NoRowsError(
            f"{place} has no customer {request.customer!r}. It holds {listing(map(repr, have))}."
            + suggest(request.customer, have)
        )
    if not found:
        raise NoRowsError(
            f"{place}: none of the customers ({listing(map(repr, have))}) is named {request.naming}"
            f". Map them to nodes with `assign`, or pick one: customer = {toml(have[0])}.",
            customer=have[0],
        )
    used = set(found.values())
    others = [repr(name) for code, name in enumerate(have) if code not in used]
    if request.customer is not None:
        request.note(f"read: the rows of customer {request.customer!r}, out of {len(have):,}")
        return list(used), ()
    if others:
        request.note(f"ignored: customers that match no node: {listing(others)}")
    return list(found.values()), tuple(found)
