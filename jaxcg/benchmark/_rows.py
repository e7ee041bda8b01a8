"""A row of results, and the file that keeps rows.

It is JSON Lines: a header with the format, version, settings and machine, then a row a line. Rows
of version 1 have no `nrestart`, and are otherwise those of version 2.
"""

import json
import os
import typing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

FORMAT, VERSION = "jaxcg-benchmark", 2


@dataclass(frozen=True)
class Row:
    """One solver on one problem. A figure that is unknown or not finite is None.

    Attributes:
        solver: The solver's label.
        problem: The problem's name.
        n: Its size.
        solved: Whether the gradient, recomputed at the returned point, passes the test.
        fun: The objective there.
        grad_norm: The norm of that gradient.
        nit: Iterations, as the solver reports them.
        nfev: Evaluations of the objective, likewise.
        njev: Evaluations of the gradient, likewise.
        compile_time: Seconds spent tracing and compiling.
        solve_time: Seconds spent solving.
        error: What the solver raised, if it did.
        nrestart: How often it dropped its direction for the gradient's, if it reports that.
    """

    solver: str
    problem: str
    n: int
    solved: bool
    fun: float | None = None
    grad_norm: float | None = None
    nit: int | None = None
    nfev: int | None = None
    njev: int | None = None
    compile_time: float | None = None
    solve_time: float | None = None
    error: str | None = None
    nrestart: int | None = None


_TYPES = typing.get_type_hints(Row)


def load(path: str | os.PathLike[str]) -> list[Row]:
    """Read the rows that `run` saved. A last line cut short by an interruption is passed over."""
    return _read(Path(path))[1]


def _read(path: Path) -> tuple[dict[str, Any], list[Row]]:
    """The header and the rows of a results file."""
    raw = path.read_bytes()
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not a jaxcg results file: it is not Unicode text.") from error
    # Not splitlines, which would also split at separators that JSON allows inside a string.
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    filled = [(number, line) for number, line in enumerate(lines, start=1) if line.strip()]
    header = _header(path, filled[0][1] if filled else "")
    rows = []
    for number, line in filled[1:]:
        try:
            rows.append(_row(json.loads(line, parse_constant=lambda nan_or_inf: None)))
        except (TypeError, ValueError) as error:
            if not (number == len(lines) and isinstance(error, json.JSONDecodeError)):
                raise ValueError(f"{path}, line {number}, is not a row: {error}") from error
    return header, rows


def _header(path: Path, line: str) -> dict[str, Any]:
    try:
        header = json.loads(line)
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a jaxcg results file: its first line is not the header.")
    if header.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {header.get('version')!r}, and this jaxcg reads up to "
            f"version {VERSION}. If a newer jaxcg wrote it, upgrade."
        )
    return header


def _row(entries: Any) -> Row:
    if not isinstance(entries, dict):
        raise TypeError("it is not a JSON object")
    return Row(**{name: _checked(name, value) for name, value in entries.items()})


def _checked(name: str, value: Any) -> Any:
    """The value of a row's field, in the type that `Row` declares for it."""
    if name not in _TYPES:
        raise TypeError(f"a row has no field {name!r}")
    if isinstance(value, _TYPES[name]):
        return value
    # Other tools write 6.0 for a count, and 6 for a value.
    for number in (int, float):
        if type(value) in (int, float) and isinstance(number(), _TYPES[name]) and value % 1 == 0:
            return number(value)
    raise TypeError(f"{name} cannot be {value!r}")


def _line(entries: dict[str, Any]) -> bytes:
    return json.dumps(entries, allow_nan=False).encode() + b"\n"


def resume(path: Path, settings: dict[str, Any], machine: dict[str, Any]) -> list[Row]:
    """The rows already in the file, which is left ready for `append`."""
    header = {"format": FORMAT, "version": VERSION, "settings": settings, "machine": machine}
    rows: list[Row] = []
    if path.exists() and path.stat().st_size:
        header, rows = _read(path)
        header["version"] = VERSION
        if header.get("settings") != settings:
            raise ValueError(
                f"{path} holds results for {header.get('settings')}, and this run asks for "
                f"{settings}. Choose another file."
            )
    # Rewriting the file drops a truncated last line, and converts it to the encoding that `append`
    # writes. The draft replaces it atomically, so an interruption here loses no rows.
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    draft.write_bytes(b"".join(map(_line, [header, *map(asdict, rows)])))
    draft.replace(path.resolve())
    return rows


def append(path: Path, row: Row) -> None:
    """Save one row at once, so that a crash costs no more than the run in progress."""
    with path.open("ab") as file:
        file.write(_line(asdict(row)))
