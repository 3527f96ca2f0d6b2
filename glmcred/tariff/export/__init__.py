"""A tariff as SQL, as a workbook and as CSV."""
