"""Cells such as <0.05, which are known only to lie past a limit."""

from __future__ import annotations

import re

_BELOW = "<\N{LESS-THAN OR EQUAL TO}\N{LESS-THAN OR SLANTED EQUAL TO}\N{FULLWIDTH LESS-THAN SIGN}"
_ABOVE = (
    ">\N{GREATER-THAN OR EQUAL TO}\N{GREATER-THAN OR SLANTED EQUAL TO}"
    "\N{FULLWIDTH GREATER-THAN SIGN}"
)
SIGNS = _BELOW + _ABOVE
_LIMIT = re.compile(rf"[{SIGNS}]=?\s*([-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?)", re.IGNORECASE)
_SPACED_SIGN = re.compile(rf"(?<!\S)([{SIGNS}]=?) +(?=[-+.,]?\d)")


def is_limit(cell: str) -> bool:
    return bool(_LIMIT.fullmatch(cell))


def without_sign(cell: str) -> str:
    """The number of a limit. Any other cell stays as it is."""
    return found[1] if (found := _LIMIT.fullmatch(cell)) else cell


def side_of(limit: str) -> int:
    return -1 if limit[0] in _BELOW else 1


def closed_up(line: str) -> str:
    """With "< 0.05" as one word."""
    return _SPACED_SIGN.sub(r"\1", line)
