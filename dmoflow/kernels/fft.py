"""Sixteen complex FFTs at once, one in each lane.

Transforms across traces or across short windows are most of what DMO does outside its sum. A
library FFT spends its time there gathering strided data; with a lane for each transform, nothing
is gathered. A complex value is 16 real parts followed by 16 imaginary ones.
"""

import functools
from typing import Any

import numpy as np

from dmoflow.kernels.compile import kernel
from dmoflow.kernels.lanes import LANES, inlined, load, store

PAIR = 2 * LANES  # floats in one complex value

# The even lengths that `fft` takes.
LENGTHS = np.unique(
    np.multiply.outer(2 ** np.arange(1, 22), np.outer(3 ** np.arange(4), 5 ** np.arange(3)))
)


def fast_length(least: int) -> int:
    """Return the shortest length of transform that holds `least` values."""
    return int(LENGTHS[np.searchsorted(LENGTHS, least)])


@functools.lru_cache(256)
def roots_of_unity(length: int) -> np.ndarray:
    """Return exp(-2 pi i n / length), as real and imaginary parts in turn."""
    return np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64).view(np.float32)


@kernel
def fft(values: np.ndarray, spare: np.ndarray, length: int, roots: np.ndarray) -> np.ndarray:
    """Transform `values` by exp(-2 pi i m n / length), in Stockham's self-sorting order.

    Both buffers are overwritten, and the one that holds the result is returned.
    """
    left, done = length, 1
    while left > 1:
        radix = 4 if left % 4 == 0 else 2 if left % 2 == 0 else 3 if left % 3 == 0 else 5
        left //= radix
        step, gap = PAIR * done, PAIR * done * left
        for group in range(left):
            turn = 2 * group * done
            for i in range(group * step, (group + 1) * step, PAIR):
                out = i + group * step * (radix - 1)
                ar, ai = get(values, i)
                br, bi = get(values, i + gap)
                if radix == 4:
                    cr, ci = get(values, i + 2 * gap)
                    dr, di = get(values, i + 3 * gap)
                    er, ei, fr, fi = ar + cr, ai + ci, ar - cr, ai - ci
                    gr, gi, hr, hi = br + dr, bi + di, br - dr, bi - di
                    put(spare, out, er + gr, ei + gi)
                    _put_turned(spare, out + step, fr + hi, fi - hr, roots, turn)
                    _put_turned(spare, out + 2 * step, er - gr, ei - gi, roots, 2 * turn)
                    _put_turned(spare, out + 3 * step, fr - hi, fi + hr, roots, 3 * turn)
                elif radix == 2:
                    put(spare, out, ar + br, ai + bi)
                    _put_turned(spare, out + step, ar - br, ai - bi, roots, turn)
                elif radix == 3:
                    cr, ci = get(values, i + 2 * gap)
                    er, ei = br + cr, bi + ci
                    fr, fi = ar - 0.5 * er, ai - 0.5 * ei
                    hr, hi = _SIN_3 * (br - cr), _SIN_3 * (bi - ci)
                    put(spare, out, ar + er, ai + ei)
                    _put_turned(spare, out + step, fr + hi, fi - hr, roots, turn)
                    _put_turned(spare, out + 2 * step, fr - hi, fi + hr, roots, 2 * turn)
                else:
                    cr, ci = get(values, i + 2 * gap)
                    dr, di = get(values, i + 3 * gap)
                    er, ei = get(values, i + 4 * gap)
                    sr, fr, gr, hr, kr = _five(ar, br, cr, dr, er)
                    si, fi, gi, hi, ki = _five(ai, bi, ci, di, ei)
                    put(spare, out, sr, si)
                    _put_turned(spare, out + step, fr + hi, fi - hr, roots, turn)
                    _put_turned(spare, out + 2 * step, gr + ki, gi - kr, roots, 2 * turn)
                    _put_turned(spare, out + 3 * step, gr - ki, gi + kr, roots, 3 * turn)
                    _put_turned(spare, out + 4 * step, fr - hi, fi + hr, roots, 4 * turn)
        done *= radix
        values, spare = spare, values
    return values


_SIN_3 = np.sin(2 * np.pi / 3)
_COS_5, _COS_2_5 = np.cos(2 * np.pi / 5), np.cos(4 * np.pi / 5)
_SIN_5, _SIN_2_5 = np.sin(2 * np.pi / 5), np.sin(4 * np.pi / 5)


@inlined
def _five(a: Any, b: Any, c: Any, d: Any, e: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Return the sum, the two cosine sums and the two sine sums of five values."""
    return (
        a + (b + e) + (c + d),
        a + _COS_5 * (b + e) + _COS_2_5 * (c + d),
        a + _COS_2_5 * (b + e) + _COS_5 * (c + d),
        _SIN_5 * (b - e) + _SIN_2_5 * (c - d),
        _SIN_2_5 * (b - e) - _SIN_5 * (c - d),
    )


@inlined
def get(array: np.ndarray, index: int) -> tuple[Any, Any]:
    """Return the real and imaginary lanes that start at a float's index."""
    return load(array, index), load(array, index + LANES)


@inlined
def put(array: np.ndarray, index: int, real: Any, imaginary: Any) -> None:
    """Store real and imaginary lanes from a float's index on."""
    store(array, index, real)
    store(array, index + LANES, imaginary)


@inlined
def _put_turned(
    array: np.ndarray, index: int, real: Any, imaginary: Any, roots: np.ndarray, turn: int
) -> None:
    cos, sin = roots[np.uintp(turn)], roots[np.uintp(turn + 1)]
    put(array, index, real * cos - imaginary * sin, real * sin + imaginary * cos)
