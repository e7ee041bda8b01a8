"""What the plots share. Matplotlib is imported only when one is drawn."""

from collections.abc import Iterable
from typing import Any

_DASHES = ("-", "--", "-.", ":")


def axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need Matplotlib: pip install matplotlib.") from error
        _, ax = pyplot.subplots(figsize=(6.4, 4.0), layout="constrained")
    ax.grid(alpha=0.3)
    return ax


def line_style(number: int) -> dict[str, str]:
    """A colour and a dash, so that curves can be told apart in grey too."""
    return {"color": f"C{number % 10}", "linestyle": _DASHES[number % len(_DASHES)]}


def legend(ax: Any, lines: list[Any], labels: Iterable[Any], **options: Any) -> None:
    """A legend that shows labels as they are: no `$` starts a formula, no `_` hides an entry."""
    drawn = ax.legend(lines, ["label"] * len(lines), fontsize="small", **options)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False, usetex=False)
