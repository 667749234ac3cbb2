"""Results as Markdown."""

from collections.abc import Iterable
from typing import Any


def print_table(rows: Iterable[dict[str, Any]]) -> None:
    """Print each row as it arrives, under the keys of the first."""
    for index, row in enumerate(rows):
        if index == 0:
            print(f"\n{_line(row)}\n{'|---' * len(row)}|")
        print(_line(row.values()), flush=True)


def mib(size: float) -> float:
    return size / 2**20


def _line(cells: Iterable[Any]) -> str:
    return f"| {' | '.join(map(_cell, cells))} |"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
