"""`glmcred predict`."""

import sys
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from glmcred._messages import counted, warn
from glmcred.cli import flags, terminal
from glmcred.cli.flags import Given, flag, given, with_flags
from glmcred.cli.outputs import check_targets, publish
from glmcred.errors import DataWarning

if TYPE_CHECKING:
    from glmcred.table.table import Table
    from glmcred.tariff.scoring import Quotes

_CHUNK = 50_000


@with_flags(read=flags.READING)
def predict(
    tariff: flags.TariffFile,
    data: flags.Data,
    total: Annotated[
        bool, flags.switch("--total", "Also add `total`: the rate times the exposure.")
    ] = False,
    unseen: flags.Unseen = None,
    missing: flags.Missing = None,
    out: Annotated[Path | None, flag("FILE", "Write here, and not to standard output.")] = None,
    *,
    read: Given,
) -> None:
    """Price a file: CSV of every row as it came, plus its `rate`.

    \b
    glmcred predict out/tariff.json quotes.csv > priced.csv
    """
    import numpy as np

    from glmcred.io.reader import read_keeping
    from glmcred.spec.steps import open_tariff
    from glmcred.tariff.core import scorer_of
    from glmcred.tariff.scoring import Quotes

    out = None if out == Path("-") else out
    check_targets([out] if out else [], [tariff, data])
    with terminal.progress("Pricing"):
        loaded = open_tariff(tariff)

        def priceable(rows: "Table") -> Any:
            return np.isfinite(loaded.predict(rows, unseen="nan", missing="nan"))

        # A row that looks like a total or a footnote is still a quote if the tariff can price it.
        table = read_keeping(data, priceable, **read)
        quotes = Quotes(scorer_of(loaded), table, **given(unseen=unseen, missing=missing))
        prices = {"rate": quotes.rates()}
        if total:
            prices["total"] = quotes.totals()
        remarks = dict.fromkeys(_fallbacks(quotes))
        for name, values in prices.items():
            if (unpriced := np.isnan(values)).any():
                rows = counted(int(unpriced.sum()), "row")
                warn(f"No {name} for {rows}: {table.describe_rows(unpriced)}.", DataWarning)
        chunks = _csv(table, prices)
        if out:
            publish({out: lambda path: _write(chunks, path)}, [tariff, data])
    try:
        for chunk in chunks if out is None else ():
            terminal.data(chunk)
        sys.stdout.flush()
    finally:
        for remark in remarks:
            terminal.tell("note", remark)
    if out:
        terminal.say(f"Wrote {counted(len(table), 'row')} to {out}")


def _fallbacks(quotes: "Quotes") -> Iterator[str]:
    """For each multi-level factor, the rows whose level is not in its table."""
    for _, peril, _ in quotes.perils:
        yield from _fallbacks(peril) if peril else ()
    terms = [term for part in quotes.scorer.model.parts.values() for term in part.terms]
    for term in terms:
        if not term.credibility or (term.smoothing and term.smoothing.kind == "interaction"):
            continue  # an interaction has no entry for many combinations of known levels
        if (new := (quotes.entries(term) < 0) & ~quotes.unpriced).any():
            parent = term.credibility.parent
            usual = "the average" if any(term.volume) else "the relativity for other levels"
            taken = f"the relativity of the parent, {parent}" if parent else usual
            yield (
                f"{counted(int(new.sum()), 'row')} with a new level of {term.name} took {taken}: "
                f"{quotes.table.describe_rows(new)}."
            )


def _write(chunks: Iterator[list[str]], path: Path) -> None:
    with path.open("wb") as file:
        file.writelines(("\n".join(chunk) + "\n").encode() for chunk in chunks)


def _csv(table: "Table", prices: dict[str, Any]) -> Iterator[list[str]]:
    """The records, some thousands at a time. Numbers have the fewest digits that restore them."""
    import pyarrow as pa
    import pyarrow.compute as pc

    def text(cells: Any) -> Any:
        cells = pc.cast(cells, pa.string()).fill_null("")
        special = pc.match_substring_regex(cells, '[",\r\n]')
        if not pc.any(special).as_py():
            return cells
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
        return pc.if_else(special, quoted, cells)

    frame = table.to_text_frame()
    yield [",".join(text(pa.array(_header(list(frame.columns), list(prices)))).to_pylist())]
    columns = [pa.array(column) for _, column in frame.items()]
    columns += [pa.array(values, from_pandas=True) for values in prices.values()]
    for start in range(0, len(table), _CHUNK):
        cells = [text(column.slice(start, _CHUNK)) for column in columns]
        yield pc.binary_join_element_wise(*cells, ",").to_pylist()


def _header(names: list[str], added: list[str]) -> list[str]:
    """`rate` is always the new price, so that no script can pick up an old one by that name."""
    for at, name in enumerate(names):
        if (bare := name.strip()) in added:
            taken = {each.strip() for each in names}
            numbered = (f"{bare}_input{f'_{n}' if n > 1 else ''}" for n in count(1))
            names[at] = next(new for new in numbered if new not in taken)
            warn(f"The input's own column {bare!r} is kept as {names[at]!r}.", DataWarning)
    return [*names, *added]
