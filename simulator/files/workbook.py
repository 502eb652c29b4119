"""The sheets of a workbook, as rows of text.

calamine reads .xls. It could read .xlsx too, but shows error cells and formulas with no saved
result as empty, which openpyxl tells apart.
"""

import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from simulator.errors import InputError, listing, suggest
from simulator.files.packed import ZIP, most_unpacked

MAX_UNPACKED_BYTES = 500_000_000
_XLS = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    """Go by the content: exports named .xlsx are often text, and the other way round."""
    return data.startswith((ZIP, _XLS))


def read_sheets(
    data: bytes, path: Path, sheet: str | None, decimal: str | None
) -> dict[str, list[list[str]]]:
    """The named sheet, or every visible one. Numbers are written with the mark `decimal`."""
    if data.startswith(_XLS):
        return _old_sheets(data, path, sheet, decimal or ".")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > (most := most_unpacked(data, MAX_UNPACKED_BYTES)):
            raise InputError(
                f"{path} unpacks to {size / 1e6:,.0f} MB, and the limit for this workbook is "
                f"{most / 1e6:,.0f} MB. Save the sheet as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = _open(data, values=True)
            visible = {page.title: page.sheet_state == "visible" for page in book.worksheets}
            titles = _choose(visible, path, sheet)
            return {title: _rows(book[title], data, path, decimal or ".") for title in titles}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError(
            f"{path} cannot be read as an xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from None


def _open(data: bytes, *, values: bool) -> Any:
    import openpyxl  # slow to import, and most runs read no workbook

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    for page in book.worksheets:
        page.reset_dimensions()  # some writers state a size that would cut rows off
    return book


def _old_sheets(
    data: bytes, path: Path, sheet: str | None, mark: str
) -> dict[str, list[list[str]]]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = {s.name: s.visible == SheetVisibleEnum.Visible for s in book.sheets_metadata}
        return {
            title: [
                [_text(cell, mark) for cell in row]
                for row in book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            ]
            for title in _choose(visible, path, sheet)
        }
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise InputError(
            f"{path} cannot be read as an xls workbook ({error}). Save it as .xlsx or CSV, with "
            "no password."
        ) from None


def _choose(visible: dict[str, bool], path: Path, sheet: str | None) -> list[str]:
    if sheet is None:
        return [title for title, shown in visible.items() if shown]
    for title in visible:
        if title.strip().casefold() == sheet.strip().casefold():
            return [title]
    raise InputError(
        f"{path} has no sheet {sheet!r}. Its sheets are {listing(visible)}."
        + suggest(sheet, visible)
    )


def _rows(page: Any, data: bytes, path: Path, mark: str) -> list[list[str]]:
    rows = []
    valueless: set[str] = set()
    for cells in page.iter_rows():
        row = [_text(cell.value, mark) for cell in cells]
        valueless.update(
            cell.coordinate
            for cell in cells
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
        )
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    if valueless:
        for cells in _open(data, values=False)[page.title].iter_rows():
            for cell in cells:
                if cell.data_type == "f" and cell.coordinate in valueless:
                    raise InputError(
                        f"{path}, sheet {page.title!r}, cell {cell.coordinate}: the formula has "
                        "no saved result. Open the workbook in a spreadsheet program and save it."
                    )
    return rows


def _text(value: object, mark: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", mark)
    if isinstance(value, datetime) and value.year <= 1900:  # a clock time of 24:00 or later
        value = value - datetime(1899, 12, 31)
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    # Spreadsheets keep times as fractions of a day, which miss the second by a little.
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return " ".join(str(value).splitlines()).strip()
