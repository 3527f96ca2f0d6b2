"""One small portfolio, to be written in many forms that must all read back as these values."""

import io

from glmcred.io.reader import read

POLICIES = {
    "claims": [0, 1, 2, 0, 1, 0],
    "amount": [0, 1618.25, 12345.5, 0, 830, 0],
    "exposure": [1, 0.5, 0.753, 0.25, 1, 0.125],
    "cover": ["Total", "Liability", "Partial", "Liability", "Partial", "Total"],
    "make": ["Citroën", "Peugeot", "Škoda", "Mercedes Benz", "Renault", "Peugeot"],
    "model": ["C3", "206", "Fabia", "C220", "Mégane", "308"],
    "postcode": ["01001", "75001", "13002", "02100", "69003", "01001"],
    "region": ["NA", "EU", "EU", "NA", "AS", "EU"],
}
HEADER = list(POLICIES)
ROWS = [list(row) for row in zip(*POLICIES.values(), strict=True)]
TOTALS = [4, 14793.75, 3.628]


def as_csv(rows=None, delimiter=",", number=str, end="\n"):
    rows = [HEADER, *ROWS] if rows is None else rows
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    return "".join(delimiter.join(row) + end for row in cells)


def from_text(text, **options):
    return read(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def cells(table, name):
    codes, levels = table.labels(name)
    return [levels[code] if code >= 0 else None for code in codes]


def contents(table):
    return {
        name: cells(table, name)
        if table.kind(name) in ("text", "date")
        else table.numbers(name).tolist()
        for name in table.columns
    }
