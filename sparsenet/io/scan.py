"""Compiled scanners for large text files: they split bytes into tokens, and convert those."""

import numpy as np

from sparsenet.core.kernels.compiled import Array, Floats, Ints, exact_kernel, inline, kernel

WORD, SPACE, NEWLINE, COMMENT = range(4)  # the kinds of byte
# Stands for a number with more digits than one division or product can round correctly.
LONG = np.inf
_POWERS = np.array([float(10**k) for k in range(23)])  # those that a double holds exactly
_LF, _BLANK, _QUOTE, _PLUS, _MINUS, _POINT, _SLASH, _ZERO, _NINE, _E = b'\n "+-./09e'

# Where each token starts and ends; and of each line with tokens, its first token and its number.
Table = tuple[Ints, Ints, Ints, Ints]


@kernel
def words(data: Array, kinds: Array) -> Table:
    """Split text into words. `kinds` gives the kind of each of the 256 bytes."""
    start = np.empty(len(data) // 2 + 1, np.int64)
    end = np.empty(len(data) // 2 + 1, np.int64)
    first = np.empty_like(start)
    number = np.empty_like(start)
    i = 0
    count = 0
    lines = 0
    line = 0
    while i < len(data):
        kind = kinds[data[i]]
        if kind == COMMENT:
            while i < len(data) and data[i] != _LF:
                i += 1
        elif kind == WORD:
            if lines == 0 or number[lines - 1] != line:
                first[lines] = count
                number[lines] = line
                lines = lines + 1
            start[count] = i
            while i < len(data) and kinds[data[i]] != SPACE and data[i] != _LF:
                i += 1
            end[count] = i
            count = count + 1
        else:
            line = line + (kind == NEWLINE)
            i = i + 1
    return start[:count], end[:count], first[:lines], number[:lines]


@kernel
def cells(data: Array, separator: int) -> Table:
    """Split CSV text, which must end in a newline, into cells.

    Quotes and surrounding spaces are no part of a cell. A row of empty cells is dropped.
    """
    rows = (data == _LF).sum()
    start = np.empty(rows + (data == separator).sum(), np.int64)
    end = np.empty_like(start)
    first = np.empty(rows, np.int64)
    number = np.empty(rows, np.int64)
    i = 0
    count = 0
    lines = 0
    line = 0
    opening = 0  # the first cell of this row
    filled = 0  # the bytes in its cells
    while i < len(data):
        while data[i] <= _BLANK and data[i] != separator and data[i] != _LF:
            i += 1
        a = i
        b = -1
        if data[i] == _QUOTE:
            i += 1
            a = i
            while i < len(data) - 1 and (data[i] != _QUOTE or data[i + 1] == _QUOTE):
                line = line + (data[i] == _LF)
                i = i + 1 + (data[i] == _QUOTE)
            b = i
        while data[i] != separator and data[i] != _LF:
            i += 1
        b = i if b < 0 else b
        while b > a and data[b - 1] <= _BLANK:
            b -= 1
        start[count] = a
        end[count] = b
        count = count + 1
        filled = filled + b - a
        if data[i] == _LF:
            first[lines] = opening
            number[lines] = line
            if filled:
                lines += 1
            else:
                count = opening
            opening = count
            filled = 0
            line = line + 1
        i += 1
    return start[:count], end[:count], first[:lines], number[:lines]


@inline
def _decimal(data: Array, i: int, end: int, point: int) -> tuple[float, int]:
    """The decimal number that starts at byte i, and the index at which it stops.

    If its digits and its power of ten are both exact in a double, one product or division rounds it
    correctly (Clinger, 1990). Otherwise it is LONG.
    """
    sign = -1.0 if i < end and data[i] == _MINUS else 1.0
    i += i < end and (data[i] == _MINUS or data[i] == _PLUS)
    whole = 0.0
    digits = 0
    power = 0
    is_after = False
    while i < end:
        if _ZERO <= data[i] <= _NINE:
            whole = 10 * whole + (data[i] - _ZERO)
            digits = digits + 1
            power = power - is_after
        elif is_after or not (data[i] == _POINT or data[i] == point):
            break
        else:
            is_after = True
        i += 1
    if digits and i < end and data[i] | 32 == _E:
        direction = -1 if i + 1 < end and data[i + 1] == _MINUS else 1
        i += 1 + (i + 1 < end and (data[i + 1] == _MINUS or data[i + 1] == _PLUS))
        exponent = 0
        digits = 0
        while i < end and _ZERO <= data[i] <= _NINE:
            exponent = min(10 * exponent + (data[i] - _ZERO), 10**6)
            digits = digits + 1
            i = i + 1
        power += direction * exponent
    if not digits or whole == 0:
        return (0.0 if digits else np.nan), i
    if whole >= 2.0**53 or abs(power) > 22:
        return LONG, i
    return sign * (whole * _POWERS[power] if power >= 0 else whole / _POWERS[-power]), i


@exact_kernel
def numbers(data: Array, start: Ints, end: Ints, point: int) -> Floats:
    """The value of each token that is a decimal or a fraction, LONG, or else NaN."""
    values = np.empty(len(start))
    for t in range(len(start)):
        value, i = _decimal(data, start[t], end[t], point)
        if i < end[t] and data[i] == _SLASH:
            below, i = _decimal(data, i + 1, end[t], point)
            value = np.nan if not below > 0 else LONG if below == LONG else value / below
        values[t] = value if i == end[t] else np.nan
    return values


@kernel
def padded(data: Array, start: Ints, end: Ints, width: int, point: int) -> Array:
    """The tokens as rows of `width` bytes, padded with zeros, with a point for each
    decimal mark."""
    table = np.zeros((len(start), width), np.uint8)
    for t in range(len(start)):
        for k in range(end[t] - start[t]):
            byte = data[start[t] + k]
            table[t, k] = _POINT if byte == point else byte
    return table


@kernel
def distinct(data: Array, start: Ints, end: Ints) -> tuple[Ints, Array]:
    """Each token's index among the distinct tokens, and their bytes with a 0 after each.

    It uses a hash table with linear probing, which is kept at most half full.
    """
    slots = np.full(1024, -1, np.int64)
    number = np.empty(len(start), np.int64)
    codes = np.empty(len(start), np.uint64)
    at = np.zeros(len(start) + 1, np.int64)
    joined = np.zeros((end - start).sum() + len(start), np.uint8)
    count = 0
    for t in range(len(start)):
        code = np.uint64(0xCBF29CE484222325)
        size = end[t] - start[t]
        for i in range(start[t], end[t]):
            code = (code ^ np.uint64(data[i])) * np.uint64(0x100000001B3)  # FNV-1a
        slot = _home(code, slots)
        while slots[slot] >= 0:
            k = slots[slot]
            is_same = codes[k] == code and at[k + 1] - at[k] == size + 1
            for i in range(size if is_same else 0):
                is_same &= joined[at[k] + i] == data[start[t] + i]
            if is_same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        k = slots[slot]
        if k < 0:
            k = count
            count = count + 1
            slots[slot] = k
            codes[k] = code
            at[k + 1] = at[k] + size + 1
            joined[at[k] : at[k] + size] = data[start[t] : end[t]]
            if 2 * count > len(slots):
                slots = _rehashed(codes[:count], 4 * len(slots))
        number[t] = k
    return number, joined[: at[count]]


@inline
def _home(code: np.uint64, slots: Ints) -> int:
    """The slot at which the search for a hash code starts."""
    return int(np.int64((code * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(24)) & (len(slots) - 1))


@kernel
def _rehashed(codes: Array, size: int) -> Ints:
    slots = np.full(size, -1, np.int64)
    for k in range(len(codes)):
        slot = _home(codes[k], slots)
        while slots[slot] >= 0:
            slot = (slot + 1) & (size - 1)
        slots[slot] = k
    return slots
