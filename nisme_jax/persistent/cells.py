"""Cutting a stretch into cells of 1, 2, 4, … rows, each of which the bank takes as one row.

Two halves become one cell unless their innovations differ by more than noise would, which is
thresholding in the Haar basis (Donoho and Johnstone, 1994). So cells are short at a signal's edges,
and long where it is steady or absent.
"""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

_DIFFERENT = 12.0
"""The χ² of the difference between two halves from which they stay apart: 3.5σ."""
_LONGEST, _FEWEST = 64, 256
"""A cell has at most 64 rows, or a 256th of the stretch."""
_NOISY_PAIRS, _NOISY = 128, 1.6
"""Rows stay apart where 128 pairs of them differ by 1.6 times the usual variance: 5σ."""
_AROUND = 32
"""The rows on either side of a known edge that stay apart."""


def even_borders(rows: int, cell: int) -> Int[np.ndarray, "cells+1"]:
    return np.append(np.arange(0, rows, cell), rows)


def borders_of(
    white: Float[np.ndarray, "rows m"], edges: Iterable[int], shortest: int
) -> Int[np.ndarray, "cells+1"]:
    """The first row of each cell, and the end. `white` has unit variance, and 0 for no sample."""
    rows, is_border = len(white), np.zeros(len(white) + 1, bool)
    is_border[even_borders(rows, 1 << (max(_LONGEST, rows // _FEWEST).bit_length() - 1))] = True
    for edge in edges:
        is_border[max(edge - _AROUND, 0) : max(edge + _AROUND + 1, 0)] = True
    sums, counts, half = white, 1.0 * (white != 0), 1
    while len(sums) > 1:
        pairs = len(sums) // 2
        (left, right), (few, more) = (
            (table[: 2 * pairs : 2], table[1 : 2 * pairs : 2]) for table in (sums, counts)
        )
        chi2 = (left * more - right * few) ** 2 / (few * more * (few + more)).clip(1)
        apart = chi2.max(1) > _DIFFERENT
        if half <= shortest:
            apart |= _is_noisy(chi2)
        firsts = 2 * half * np.arange(pairs)
        apart |= is_border[firsts + half]
        is_border[firsts[apart, None] + half * np.arange(3)] = True
        sums, counts, half = left + right, few + more, 2 * half
    found = np.flatnonzero(is_border)
    return found[(found % shortest == 0) | (found == rows)]


def _is_noisy(chi2: Float[np.ndarray, "pairs m"]) -> Bool[np.ndarray, "pairs"]:
    total, count = (ndimage.uniform_filter1d(t, _NOISY_PAIRS, 0) for t in (chi2, 1.0 * (chi2 > 0)))
    return (total > _NOISY * count + 1 / _NOISY_PAIRS).any(1)
