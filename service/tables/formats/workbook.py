"""Workbooks of Excel and OpenDocument: xlsx, xls and ods."""

from pathlib import Path

import fastexcel
import polars as pl

from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.formats.assembly import OTHER_SHEETS, SHEET_READ, Sheet, named_sheet, no_rows
from service.tables.formats.limits import check_shape
from service.tables.labels import canonical_labels
from service.tables.structure.head import SAMPLED_ROWS, find_header
from service.wording import listing, quoted


def read_workbook(path: Path, options: ReadOptions, settings: Settings) -> Sheet:
    book = fastexcel.read_excel(path.read_bytes())
    title = _choose_sheet(book, options.sheet)
    notes = [SHEET_READ.format(quoted(title))]
    if options.sheet is None and len(book.sheet_names) > 1:
        others = [quoted(name) for name in book.sheet_names if name != title]
        notes.append(OTHER_SHEETS.format(listing(others, len(others))))

    def load(kind: fastexcel.DType) -> pl.DataFrame:
        sheet = book.load_sheet(title, header_row=None, skip_rows=0, dtypes=kind)
        check_shape(sheet.height - SAMPLED_ROWS, sheet.width, settings)
        return sheet.to_polars()

    # As text, numbers are cut to nine decimals. As numbers, text such as 01001 is converted.
    # Only cells typed as numbers or flags can be read as flags, which tells the two apart.
    texts, typed = [], []
    for text, number, flag in zip(load("string"), load("float"), load("boolean"), strict=True):
        is_number = flag.is_not_null() & ~text.is_in(["true", "false"]).fill_null(False)
        typed.append(number.set(~is_number, None))
        written = canonical_labels(number.cast(pl.String)).zip_with(is_number, text)
        texts.append(written.str.replace(r"^([0-9-]{10}) 00:00:00$", "$1"))

    first_rows = [text.head(SAMPLED_ROWS).fill_null("").to_list() for text in texts]
    rows = list(zip(*first_rows, strict=True))
    header_row, names, doubts = find_header(rows, options.header_row, notes)
    if not names:
        raise no_rows()
    columns, with_fractions = [], set()
    for place, (text, number) in enumerate(zip(texts, typed, strict=True)):
        text, number = text[header_row:], number[header_row:]
        columns.append(number if number.null_count() == text.null_count() else text)
        if (number % 1 != 0).any():
            with_fractions.add(place)
    return Sheet(names, columns, notes, header_row, None, doubts, with_fractions)


def _choose_sheet(book: fastexcel.ExcelReader, wanted: str | None) -> str:
    """The wanted sheet, or else the first visible one that is not much smaller than the largest."""
    titles = book.sheet_names
    if wanted is not None:
        return named_sheet(wanted, titles)
    if titles[:2] == ["Summary", "Structure"] and titles[2:]:
        # Eurostat describes the data before it gives them.
        titles = titles[2:]
    if len(titles) == 1:
        return titles[0]
    sizes = {}
    for title in titles:
        sheet = book.load_sheet(title, header_row=None, dtypes="string")
        if sheet.visible == "visible" and sheet.width > 1:
            sizes[title] = sheet.total_height * sheet.width
    if not sizes:
        raise no_rows()
    return next(title for title, size in sizes.items() if 4 * size >= max(sizes.values()))
