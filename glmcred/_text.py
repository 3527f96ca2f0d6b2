"""Text for people to read."""

import html
import re

# Control characters, and the marks that make the rest of a line read backwards.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: object) -> str:
    """Text on one line, with each control character spelt out, so that no terminal obeys it."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(text))


class Summary(str):
    """Text that shows as itself at a prompt and keeps its columns in a notebook."""

    __slots__ = ()

    def __new__(cls, text: object = "") -> "Summary":
        return super().__new__(cls, "\n".join(map(plain, str(text).split("\n"))))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"
