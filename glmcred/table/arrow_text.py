"""Long columns of Arrow text, as every text file's are."""

from collections.abc import Collection
from typing import Any

import pyarrow.compute as pc

from glmcred._arrays import Floats, Ints
from glmcred._lazy import cached_property
from glmcred.table.columns import Column, Context
from glmcred.table.levels import Labels
from glmcred.table.notation import Notation, matches, plain_numbers
from glmcred.table.reading import Kind, Reading
from glmcred.table.text_columns import CodedColumn, narrowest


class TextColumn(Column):
    """Arrow text. Plain numbers are cast at once; anything else goes by distinct value."""

    def __init__(self, texts: Any, context: Context) -> None:
        self.texts = texts
        self.context = context

    @cached_property
    def _coded(self) -> CodedColumn:
        encoded = self.texts.dictionary_encode().combine_chunks()
        codes = encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices
        return CodedColumn(codes.to_numpy(), encoded.dictionary, self.context)

    @cached_property
    def _plain(self) -> Floats | None:
        notation, reading = self.context.notation or Notation(), self.context.reading
        if reading and reading.thousands == "." and not notation.decimal:
            return None
        return plain_numbers(self.texts) if notation.reads_plain_numbers else None

    @property
    def distinct(self) -> list[str]:
        """The texts that occur."""
        return self._coded._cells

    @property
    def size(self) -> int:
        """The number of distinct texts."""
        return len(self._coded.values)

    @cached_property
    def is_plain_number(self) -> bool:
        """Whether this is a file's column of numbers with no unit, separator or leading zero."""
        if self.context.notation is None or self._plain is None:
            return False
        return not matches(self.texts.filter(pc.starts_with(self.texts, "0")), "^0[0-9]+$").any()

    def _kind(self) -> Kind:
        if self.context.reading:
            return self.context.reading.kind
        return "number" if self.is_plain_number else self._coded.kind

    def _reading(self) -> Reading:
        notation = self.context.notation
        if notation and notation.point_is_usual and self.is_plain_number:
            return super()._reading()
        return self._coded.reading

    def _under(self, context: Context) -> Column:
        return TextColumn(self.texts, context)

    def _dates(self) -> Floats:
        return self._coded.dates

    def labels_among(self, known: Collection[str]) -> Labels:
        return self._coded.labels_among(known)

    def split_words(self, known: Collection[str]) -> tuple[Labels, Column] | None:
        return self._coded.split_words(known) if self._plain is None else None

    def _numbers(self) -> Floats:
        return self._coded.numbers if self._plain is None else self._plain

    def _labels(self) -> Labels:
        return self._coded.labels

    def typed(self) -> Any:
        return narrowest(self) if self.is_plain_number else self._coded.typed()

    def text(self) -> Any:
        return self.texts.fill_null("")

    def _keys(self) -> Ints:
        return self._coded.keys

    def verbatim(self) -> Labels | None:
        return self._coded.verbatim()
