"""Looking things up by the names that people type."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Generic, TypeVar

T = TypeVar("T")


def _fold(name: str) -> str:
    return name.strip().lower().replace("_", "-")


class UnknownNameError(KeyError, ValueError):
    """A missing key to code that indexes a table, and a bad argument to everyone else."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would put quotes around the sentence.


class Table(Mapping[str, T], Generic[T]):
    """A read-only mapping that ignores letter case and treats `-` and `_` alike."""

    def __init__(
        self, kind: str, entries: Mapping[str, T], aliases: Iterable[tuple[str, str]] = ()
    ) -> None:
        self._kind = kind
        self._entries = dict(entries)
        self._spellings = {_fold(name): name for name in entries}
        self._spellings.update((_fold(alias), name) for alias, name in aliases)

    def spelling(self, name: str) -> str:
        """The name as the table writes it."""
        folded = _fold(str(name))
        if folded in self._spellings:
            return self._spellings[folded]
        nearest = difflib.get_close_matches(folded, self._spellings, n=3, cutoff=0.5)
        if nearest:
            hint = f"Did you mean {' or '.join(repr(self._spellings[n]) for n in nearest)}?"
        else:
            hint = "`jaxcg list` prints all the names."
        raise UnknownNameError(f"Unknown {self._kind} {name!r}. {hint}")

    def __getitem__(self, name: str) -> T:
        return self._entries[self.spelling(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"<{self._kind} table: {', '.join(self)}>"
