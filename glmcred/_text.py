"""Text for people to read."""

import html


class Summary(str):
    """Text that shows as itself at a prompt and keeps its columns in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"
