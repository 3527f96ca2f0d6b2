"""`prepare(..., into=)`: the extracts are dealt into parts by key, each written as a file."""

from __future__ import annotations

import copy
import json
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from glmcred._arrays import Floats, Ints
from glmcred._files import PathLike, replacing, replacing_folder
from glmcred._messages import Finding, listing, quietly, warn_once_each
from glmcred.errors import DataError, GlmcredError
from glmcred.io import batches
from glmcred.io.batches import Batch, Batches, Layout, from_ipc, to_ipc
from glmcred.io.parquet_folder import FACTS_FILE, ParquetFolder, parquet_path
from glmcred.io.stores import Keyed, Store
from glmcred.portfolio.extracts import assembly, stages
from glmcred.portfolio.extracts.book import PreparedBook, StoredBook
from glmcred.portfolio.extracts.journal import Journal
from glmcred.portfolio.extracts.keys import steady_keys
from glmcred.portfolio.extracts.request import Request
from glmcred.portfolio.extracts.stages import Digest, Elsewhere, MatchedPart
from glmcred.table.hashes import key_hashes
from glmcred.table.table import Table

_TABLES = ("policies", "claims", "unmatched", "set_aside")
_ACCOUNT, _NOTES = "reconciliation.csv", "notes.txt"


def check_folder(into: PathLike, extracts: Sequence[object]) -> Path:
    """The folder to write. It may replace an earlier book, and nothing else."""
    folder = Path(into).expanduser().resolve()
    for path in filter(None, map(parquet_path, extracts)):
        if path.resolve().is_relative_to(folder) or folder.is_relative_to(path.resolve()):
            raise GlmcredError(f"into is {into}, which overlaps the extract {path}. Give another.")
    if folder.exists():
        names = {entry.name for entry in folder.iterdir()} if folder.is_dir() else {folder.name}
        if names and not (folder / "policies" / FACTS_FILE).is_file():
            raise GlmcredError(f"{into} exists, and is not a prepared book. Give a new folder.")
        if others := sorted(names - {*_TABLES, _ACCOUNT, _NOTES, ".DS_Store"}):
            raise GlmcredError(
                f"{into} holds {listing(others)} beside an earlier book, and preparing replaces "
                "the whole folder. Move that, or give another folder."
            )
    return folder


def prepare_into(
    folder: Path,
    request: Request,
    policies: Batches | Table,
    claims: Batches | Table,
    journal: Journal,
) -> PreparedBook:
    """Write the book beside `folder`, which takes its place only when it is whole."""
    with replacing_folder(folder) as scratch:
        for name in _TABLES:
            (scratch / name).mkdir()
        if isinstance(policies, Batches):
            fields, sizes = _in_parts(scratch, request, policies, claims, journal)
        else:
            assert isinstance(claims, Table)
            part, book = stages.match_part(request, [policies, claims], journal)
            cost, history = stages.cost_claims(request, book, journal)
            weight = stages.claim_weights(history)
            totals, sizes = _write(scratch, 0, request, part, cost, weight, journal)
            fields = stages.account(request, book, history, totals, journal)
        for name in ("policies", "claims"):
            (scratch / name / FACTS_FILE).write_text(json.dumps(request.facts), "utf-8")
        fields["reconciliation"].to_csv(scratch / _ACCOUNT)
        (scratch / _NOTES).write_text("".join(f"{note}\n" for note in journal.notes), "utf-8")
    paths: dict[str, Any] = {name: folder / name for name in _TABLES}
    return StoredBook(**paths, **fields, _sizes=sizes.to_dict())


class _Piece(NamedTuple):
    """The rows of one batch that belong to one part."""

    of_claims: bool
    places: Ints
    rows: bytes


class _Matched(NamedTuple):
    digest: Digest
    journal: Journal
    heard: list[Finding]
    part: Any
    """The bytes of its pickle, as an array, so that the digest can be read without touching it."""


@dataclass(frozen=True)
class _Dealing:
    """Rows go to parts by a hash of the key, so a policy's rows and claims meet in one."""

    key: Sequence[str]
    parts: int
    day_first: bool | None

    def part_of(self, table: Table) -> Ints:
        hashes = key_hashes(table.with_date_order(self.day_first), self.key)
        return np.asarray(hashes % np.uint64(self.parts), np.min_scalar_type(self.parts))

    def pieces(self, batch: Batch, *, of_claims: bool) -> Keyed:
        with quietly():  # Each part says what there is to say of its rows.
            part = self.part_of(batch.table())
        order = np.argsort(part, kind="stable")
        rows, ends = batch.rows.take(order), np.cumsum(np.bincount(part, minlength=self.parts))
        for number, (low, high) in enumerate(zip([0, *ends], ends, strict=False)):
            if high > low or not batch.first:  # so that every part has the columns
                yield (
                    number,
                    _Piece(of_claims, batch.first + order[low:high], to_ipc(rows[low:high])),
                )


def _gathered(pieces: list[_Piece], layout: Layout) -> tuple[Table, Ints]:
    """One extract's rows in one part, in their old order; and their places."""
    pieces.sort(key=lambda piece: piece.places[0] if len(piece.places) else -1)
    rows = pa.concat_tables(from_ipc(piece.rows) for piece in pieces)
    places = np.concatenate([piece.places for piece in pieces])
    return layout.table(rows, pd.Index(places)), places


def _in_parts(
    folder: Path, request: Request, policies: Batches, claims: Batches | Table, journal: Journal
) -> tuple[dict[str, Any], pd.Series]:
    if not policies.rows:
        stages.check_earns(0, journal)
    if isinstance(claims, Batches) and not claims.rows:
        claims = claims.head().table()
    rows = max(policies.rows, claims.rows if isinstance(claims, Batches) else 0)
    with quietly():
        heads = [
            each.select(request.key).head().table() if isinstance(each, Batches) else each
            for each in (policies, claims)
        ]
        key = steady_keys([head.with_date_order(request.day_first) for head in heads], request.key)
    dealing = _Dealing(key, -(-rows // batches.BATCH_ROWS), request.day_first)
    deal = partial(dealing.pieces, of_claims=False)
    pieces = policies.stored(deal, "Reading the policies", folder=folder)
    held: Layout | tuple[Table, Ints]
    if isinstance(claims, Batches):
        deal, held = partial(dealing.pieces, of_claims=True), claims.layout
        pieces = claims.stored(deal, "Reading the claims", beside=pieces)
    else:
        held = claims, dealing.part_of(claims)

    matching = partial(_match, request, policies.layout, held)
    matched, first_pass = _matched(pieces, partial(matching, Elsewhere()))
    try:
        book = Digest.of_all([each.digest for each in first_pass])
        if len(first_pass) > 1 and (book.seen.returns or book.seen.dealt is not None):
            matched.release()
            matched, first_pass = _matched(pieces, partial(matching, book.seen))
            book = Digest.of_all([each.digest for each in first_pass])
        pieces.release()
        warn_once_each([finding for each in first_pass for finding in each.heard])
        journal.take_in([each.journal for each in first_pass])
        stages.check_earns(book.rows, journal)
        cost, history = stages.cost_claims(request, book, journal)
        ends = np.cumsum([0, *(len(each.digest.row) for each in first_pass)])
        del first_pass
        weight = stages.claim_weights(history)
        finish = partial(_finish, folder, request, ends, cost, weight)
        totals, sizes, journals = zip(*matched.results(finish, "Writing the book"), strict=True)
    finally:
        matched.release()
    journal.take_in(journals)
    _check_files(folder, dealing.parts)
    return stages.account(request, book, history, sum(totals), journal), sum(sizes)


def _matched(pieces: Store, match: Any) -> tuple[Store, list[_Matched]]:
    matched = pieces.mapped(match, "Matching claims to cover")
    return matched, matched.results(_digest, "Gathering the claims")


def _digest(_: int, kept: list[_Matched]) -> _Matched:
    """A copy, since an array that is mapped from the store would hold its file open."""
    return copy.deepcopy(kept[0]._replace(part=None))


def _match(
    request: Request,
    layout: Layout,
    held: Layout | tuple[Table, Ints],
    elsewhere: Elsewhere,
    number: int,
    pieces: list[_Piece],
) -> _Matched:
    """`held` is the claims' layout; or if they are in memory, their table and each one's part."""
    if isinstance(held, Layout):
        claims, places = _gathered([piece for piece in pieces if piece.of_claims], held)
    else:
        places = np.flatnonzero(held[1] == number)
        claims = held[0].take(places)
    extracts = [_gathered([piece for piece in pieces if not piece.of_claims], layout)[0], claims]
    pieces.clear()
    journal = Journal(request.perils, waiting={})
    with quietly() as heard:
        part, digest = stages.match_part(request, extracts, journal, places, elsewhere)
    content = np.frombuffer(pickle.dumps(part, pickle.HIGHEST_PROTOCOL), np.uint8)
    return _Matched(digest, journal, heard, content)


def _finish(
    folder: Path,
    request: Request,
    ends: Ints,
    cost: Floats,
    weight: Floats | None,
    number: int,
    kept: list[_Matched],
) -> tuple[pd.Series, pd.Series, Journal]:
    claims, journal = slice(*ends[number : number + 2]), Journal(request.perils, waiting={})
    part = pickle.loads(kept.pop().part)  # This run wrote it.
    weight = None if weight is None else weight[claims]
    return *_write(folder, number, request, part, cost[claims], weight, journal), journal


def _write(
    folder: Path,
    number: int,
    request: Request,
    part: MatchedPart,
    cost: Floats,
    weight: Floats | None,
    journal: Journal,
) -> tuple[pd.Series, pd.Series]:
    """Write a part's tables. Returns its totals, and each table's number of rows."""
    if not folder.is_dir():
        raise GlmcredError(f"Spark's workers cannot see {folder.parent}. Give a shared folder.")
    frames = stages.lay_out(request, part, cost, weight, journal)
    for name, frame in frames.items():
        rows = pa.table(*zip(*_arrow(frame, named=name in _TABLES[2:]), strict=True))
        # Trying a dictionary on amounts and references costs much time, and saves no space.
        few = [c.name for c in rows.schema if not pa.types.is_floating(c.type)]
        few = [column for column in few if column not in request.key]
        with replacing(folder / name / f"part-{number:06}.parquet") as path:
            parquet.write_table(rows, path, use_dictionary=few)
    sizes = pd.Series({name: len(frame) for name, frame in frames.items()})
    return assembly.totals(frames["policies"], request.earning, request.perils), sizes


def _arrow(frame: pd.DataFrame, *, named: bool) -> Iterator[tuple[Any, str]]:
    """The columns and their names; with `named`, after the rows' own names in the extract."""
    if named:
        name = str(frame.index.name or "row")
        labels = frame.index if frame.index.dtype.kind in "iu" else list(map(str, frame.index))
        yield pa.array(labels), name + "_in_extract" * (name in frame)
    for name, column in frame.items():
        array = pa.array(column, from_pandas=True)
        # A column that is empty here must not claim a type that other parts contradict.
        untyped = array.null_count == len(array) and not pa.types.is_temporal(array.type)
        yield pa.nulls(len(array)) if untyped and len(array) else array, str(name)


def _check_files(folder: Path, parts: int) -> None:
    written = ParquetFolder(folder / "policies")
    if len(written.files) != parts:
        raise GlmcredError(f"Spark's workers wrote elsewhere than {folder.parent}. Share it.")
    if mixed := [c.name for c in written.columns if c.caveat or len(c.stored) < parts]:
        raise DataError(
            f"Column {mixed[0]!r} is read in one way in some of the policies, and in another in "
            "others, as when a few of its numbers are words. Give it one type in the engine."
        )
