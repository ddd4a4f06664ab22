"""BLAKE2b (RFC 7693) of many texts at once. A test holds it to hashlib.

hashlib takes 2.5 times as long over a column of ids, which a tenth of `fit`'s time would go to.
"""

import numpy as np

from survstream.stats.compiled import Array, kernel

_BLOCK = 128
_IV = np.array([
    0x6A09E667F3BCC908, 0xBB67AE8584CAA73B, 0x3C6EF372FE94F82B, 0xA54FF53A5F1D36F1,
    0x510E527FADE682D1, 0x9B05688C2B3E6C1F, 0x1F83D9ABFB41BD6B, 0x5BE0CD19137E2179,
], np.uint64)  # fmt: skip
_SIGMA = np.array([[int(digit, 16) for digit in row] for row in (
    "0123456789abcdef", "ea489fd61c02b753", "b8c052fdae367194", "7931dcbe265a40f8",
    "905724afe1bc683d", "2c6a0b834d75fe19", "c51fed4a0763928b", "db7ec13950f4862a",
    "6fe9b308c2d714a5", "a2847615fb9e3cd0", "0123456789abcdef", "ea489fd61c02b753",
)], np.uint8)  # fmt: skip
_Word = np.uint64


def digests(data: Array, offsets: Array, size: int, key: bytes = b"") -> Array:
    """A row of `size` bytes for each text between two offsets. With a key, none may be empty."""
    start = _IV.copy()
    start[0] ^= np.uint64(0x01010000 | len(key) << 8 | size)
    key_block = np.frombuffer(key.ljust(_BLOCK, b"\0") if key else b"", "<u8").copy()
    states = _hash_all(data, offsets, start, key_block, (size + 7) // 8)
    return np.ascontiguousarray(states.view(np.uint8)[:, :size])


def stable_fractions(data: Array, offsets: Array) -> Array:
    """For each text, a number strictly between 0 and 1 that is uniform over texts."""
    padded = np.zeros((len(offsets) - 1, 8), np.uint8)
    padded[:, 2:] = digests(data, offsets, 6)
    fractions: Array = (padded.view(">u8")[:, 0] + 0.5) / 2**48
    return fractions


@kernel
def _rotate(word: _Word, bits: int) -> _Word:
    return (word >> _Word(bits)) | (word << _Word(64 - bits))


@kernel
def _mix(a: _Word, b: _Word, c: _Word, d: _Word, x: _Word, y: _Word) -> tuple[_Word, ...]:
    """The function G."""
    a += b + x
    d = _rotate(d ^ a, 32)
    c += d
    b = _rotate(b ^ c, 24)
    a += b + y
    d = _rotate(d ^ a, 16)
    c += d
    return a, _rotate(b ^ c, 63), c, d


@kernel
def _compress(h: Array, m: Array, count: int, is_last: bool) -> None:
    """The function F. The work vector is in variables, so that it stays in registers."""
    v0, v1, v2, v3, v4, v5, v6, v7 = h[0], h[1], h[2], h[3], h[4], h[5], h[6], h[7]
    v8, v9, va, vb = _IV[0], _IV[1], _IV[2], _IV[3]
    vc, vd, ve, vf = _IV[4] ^ _Word(count), _IV[5], ~_IV[6] if is_last else _IV[6], _IV[7]
    for r in range(12):
        v0, v4, v8, vc = _mix(v0, v4, v8, vc, m[_SIGMA[r, 0]], m[_SIGMA[r, 1]])
        v1, v5, v9, vd = _mix(v1, v5, v9, vd, m[_SIGMA[r, 2]], m[_SIGMA[r, 3]])
        v2, v6, va, ve = _mix(v2, v6, va, ve, m[_SIGMA[r, 4]], m[_SIGMA[r, 5]])
        v3, v7, vb, vf = _mix(v3, v7, vb, vf, m[_SIGMA[r, 6]], m[_SIGMA[r, 7]])
        v0, v5, va, vf = _mix(v0, v5, va, vf, m[_SIGMA[r, 8]], m[_SIGMA[r, 9]])
        v1, v6, vb, vc = _mix(v1, v6, vb, vc, m[_SIGMA[r, 10]], m[_SIGMA[r, 11]])
        v2, v7, v8, vd = _mix(v2, v7, v8, vd, m[_SIGMA[r, 12]], m[_SIGMA[r, 13]])
        v3, v4, v9, ve = _mix(v3, v4, v9, ve, m[_SIGMA[r, 14]], m[_SIGMA[r, 15]])
    halves = (v0 ^ v8, v1 ^ v9, v2 ^ va, v3 ^ vb, v4 ^ vc, v5 ^ vd, v6 ^ ve, v7 ^ vf)
    for j in range(8):
        h[j] ^= halves[j]


@kernel
def _hash_all(data: Array, offsets: Array, start: Array, key_block: Array, words: int) -> Array:
    states = np.empty((len(offsets) - 1, words), np.uint64)
    h, m, keyed = np.empty(8, np.uint64), np.empty(16, np.uint64), 8 * len(key_block)
    if keyed:
        _compress(start, key_block, keyed, False)
    for i in range(len(states)):
        for j in range(8):
            h[j] = start[j]
        size = offsets[i + 1] - offsets[i]
        for done in range(0, max(size, 1), _BLOCK):
            for j in range(16):
                m[j] = 0
            taken = min(size - done, _BLOCK)
            for j in range(taken):
                m[j >> 3] |= _Word(data[offsets[i] + done + j]) << _Word(8 * (j & 7))
            _compress(h, m, keyed + done + taken, done + taken == size)
        for j in range(words):
            states[i, j] = h[j]
    return states
