"""How a key of a spec is declared. The command line makes its flags from the same declaration."""

from typing import Annotated, Any, NamedTuple

import msgspec

File = Annotated[str, msgspec.Meta(min_length=1, title="file")]
"""A path. A spec file's are relative to its folder."""
Level = str | int | float | bool


class Flag(NamedTuple):
    """Marks a key that is also a flag: `max_iter: Annotated[int | None, Flag("N", "...")]`.

    The key's type decides how the flag is read. A list is a flag that can be repeated, a table is
    a repeated NAME=VALUE, and true or false is a switch.
    """

    metavar: str
    help: str
    name: str | None = None
    """The flag's name, where it is not the key's."""
    example: str = ""
    """For a table, one NAME=VALUE to show in the help and in errors."""
    off: str | None = None
    """For a switch, the name of the flag that makes it false."""


class Section(msgspec.Struct, frozen=True, kw_only=True):
    """A table of a spec. None stands for a key that was left out, and so for the default."""

    def given(self, *apart: str) -> dict[str, Any]:
        """The keys that have a value, but for those set `apart`."""
        values = msgspec.structs.asdict(self)
        return {k: v for k, v in values.items() if v is not None and k not in apart}

    def picked(self, *keys: str) -> dict[str, Any]:
        """Those of these keys that have a value."""
        return {key: value for key, value in self.given().items() if key in keys}
