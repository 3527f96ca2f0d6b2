"""What every workbook shares: a sheet's size, and writing a text so that it stays text."""

from typing import Any

from glmcred.errors import TariffError

ROWS, COLUMNS = 1_048_576, 16_384  # of one of Excel's sheets
_LONGEST = 32_767  # characters in one of Excel's cells; XlsxWriter would cut a longer text short


def write_text(worksheet: Any, row: int, column: int, text: str, look: Any) -> None:
    """Use this and never `worksheet.write`, which takes a level named =A1 for a formula."""
    if len(text) > _LONGEST:
        raise TariffError(f"A cell cannot hold the {len(text):,} characters of {text[:40]!r}…")
    if text.startswith("<r>") and text.endswith("</r>"):
        # Older releases of XlsxWriter would take it for their own markup.
        looks = [] if look is None else [look]
        worksheet.write_rich_string(row, column, text[0], text[1], text[2:], *looks)
    elif text:
        worksheet.write_string(row, column, text, look)
    else:
        worksheet.write_blank(row, column, None, look)
