"""Keys for the cells of a column of text, which tell them apart without comparing any text."""

import numpy as np
import pyarrow as pa

from modac.numerics.arrays import Array
from modac.numerics.jit import kernel

# The constants of SplitMix64 (Steele et al., 2014), whose last step mixes the bits of a number.
_GOLDEN, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_ALL_BITS = np.uint64(2**64 - 1)
# The key of a missing cell.
_GAP = -1


def text_keys(column: pa.ChunkedArray) -> Array:
    """A 64-bit hash of each cell, as labels have. The column must be of the type large_string."""
    keys, top = np.empty(len(column), np.int64), 0
    for chunk in filter(len, column.chunks):
        _, offsets, letters = chunk.buffers()
        starts = np.frombuffer(offsets, np.int64, len(chunk) + 1, 8 * chunk.offset)
        size = int(starts[-1] - starts[0])
        # The text is read eight bytes at a time, and so needs room beyond its end.
        words = np.zeros(size // 8 + 2, np.int64)
        if size:
            words.view(np.uint8)[:size] = np.frombuffer(letters, np.uint8, size, starts[0])
        own = keys[top : top + len(chunk)]
        _hash_cells(starts, words, own)
        if chunk.null_count:
            own[chunk.is_null().to_numpy(zero_copy_only=False)] = _GAP
        top += len(chunk)
    return keys


@kernel("ints ints Ints")
def _hash_cells(starts: Array, words: Array, keys: Array) -> None:
    """Cell i has the bytes from ``starts[i] - starts[0]`` on, of the little-endian `words`."""
    one = np.uint64(1)
    for i in range(len(keys)):
        place, left = starts[i] - starts[0], starts[i + 1] - starts[i]
        key = np.uint64(left) * _GOLDEN
        while left > 0:
            # The next eight bytes lie in two words. Those beyond the cell are masked.
            k, shift = np.uint64(place >> 3), np.uint64(8 * (place & 7))
            low, high = np.uint64(words[k]), np.uint64(words[k + one])
            word = (low >> shift) | (high << one << (np.uint64(63) - shift))
            key ^= word & (_ALL_BITS >> np.uint64(64 - 8 * min(left, 8)))
            key = (key ^ (key >> np.uint64(30))) * _FIRST
            key = (key ^ (key >> np.uint64(27))) * _SECOND
            place, left = place + 8, left - 8
        keys[i] = np.int64(key)
