"""The tariff as a workbook that prices quotes with live formulas."""
