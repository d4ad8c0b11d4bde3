"""Kendall's tau, as the paper's A.4 defines it: the mean over pairs of rows of sign · sign, so a tie counts zero."""

import math

import numpy as np

from ..compiled import Array, kernel, popcount
from ..parallel import share, spans

PACKED_ROWS = 4000  # up to here, n²/64 word operations beat n log n scattered ones
PACKED_BYTES = 1 << 24  # the bits of one block of columns
WORD = 64  # bits. The kernels find bit i in word i >> 6, at place i & 63.
SORTED_ENTRIES = 1 << 17  # the values that one thread ranks at a time
COUNTED_ROWS = 1_000_000  # the rows, over all its pairs of columns, that one thread counts at a time
SPARE_ROWS = 3  # `_discordant` fills four rows at once, and so may write this many past the last


class Kendall:
    """Tau between any columns of a matrix, which has a row for each variable."""

    def __init__(self, values: Array) -> None:
        p, self.n = values.shape
        self.order = np.empty((p, self.n), np.int32)
        self.ranks = np.empty((p, self.n), np.int32)
        self.tied = np.empty(p, bool)

        def rank(at: slice) -> None:
            """A row's rank is the number of rows with a lesser value."""
            order = np.argsort(values[at], axis=1)
            ascending = np.take_along_axis(values[at], order, axis=1)
            rises = np.diff(ascending, axis=1, prepend=np.inf) > 0
            lesser_rows = np.maximum.accumulate(rises * np.arange(self.n), axis=1)
            np.put_along_axis(self.ranks[at], order, lesser_rows, axis=1)
            self.order[at] = order
            self.tied[at] = ~rises[:, 1:].all(axis=1)

        share(rank, spans(p, SORTED_ENTRIES // self.n))

    def tau(self, rows: Array, columns: Array) -> Array:
        """A block of the matrix. When `rows is columns`, only one triangle is worked out."""
        out = np.zeros((len(rows), len(columns)))
        if self.n < 2:
            return out
        if self.n <= PACKED_ROWS:
            self._by_bits(rows, columns, out)
        else:
            self._by_counting(rows, columns, out)
        if rows is columns:
            np.copyto(out, out.T, where=np.tri(len(out), k=-1, dtype=bool))
        out /= self.n * (self.n - 1) / 2
        return out

    def _by_bits(self, rows: Array, columns: Array, out: Array) -> None:
        n = self.n
        symmetric = rows is columns
        width = math.ceil(n / WORD)
        words_of_row = (np.arange(n) + WORD - 1) // WORD  # Row i is compared with the i before it.
        starts = np.append(0, np.cumsum(words_of_row))
        tied = bool(self.tied[rows].any() or self.tied[columns].any())
        step = max(PACKED_BYTES // (8 * int(starts[-1]) * (1 + tied)), 8)

        def pack(index: Array) -> Array:
            bits = np.empty((len(index), 1 + tied, starts[-1]), np.uint64)
            _pack(self.order, self.ranks, index, starts, np.empty((2, width), np.uint64), bits)
            return bits

        for down in spans(len(rows), step):
            left = pack(rows[down])

            def fill(across: slice, down: slice = down, left: Array = left) -> None:
                used = left[: max(across.stop - down.start, 0)] if symmetric else left
                if len(used):
                    out[down][: len(used), across] = _net_concordant(used, pack(columns[across]), n, tied)

            share(fill, spans(len(columns), max(step // 32, 8)))

    def _by_counting(self, rows: Array, columns: Array, out: Array) -> None:
        pairs = [(a, b) for a in range(len(rows)) for b in range(a if rows is columns else 0, len(columns))]
        words = math.ceil(self.n / WORD)

        def fill(at: slice) -> None:
            for a, b in pairs[at]:
                by_x = self.order[rows[a]]
                x = self.ranks[rows[a]].take(by_x)
                z = self.ranks[columns[b]].take(by_x)
                seen = np.zeros(words, np.uint64)
                tree = np.zeros(words + 1, np.int32)
                equal = np.zeros(self.n if self.tied[columns[b]] else 0, np.int32)
                out[a, b] = _count(x, z, seen, tree, equal)

        share(fill, spans(len(pairs), COUNTED_ROWS // self.n))


def _net_concordant(left: Array, right: Array, n: int, tied: bool) -> Array:
    """Concordant less discordant pairs of rows, between two sets of packed columns."""
    counts = np.zeros((len(left) + SPARE_ROWS, len(right)))
    if tied:
        _agreement(left, right, counts)
        return counts[:-SPARE_ROWS]
    _discordant(left, right, counts)
    pairs = n * (n - 1) / 2
    return pairs - 2 * counts[:-SPARE_ROWS]


@kernel
def _pack(order: Array, ranks: Array, index: Array, starts: Array, sets: Array, bits: Array) -> None:
    """A bit for each pair of rows: in plane 0, whether the earlier row is less; in plane 1, whether they differ.

    Taking rows in sorted order, the set of lesser rows gains one bit at a time and is copied whole.
    """
    n = order.shape[1]
    one = np.uint64(1)
    less = sets[0]
    level = sets[1]
    for a in range(len(index)):
        by_size = order[index[a]]
        rank = ranks[index[a]]
        for w in range(len(less)):
            less[w] = level[w] = 0
        low = 0
        while low < n:
            high = low
            while high < n and rank[by_size[high]] == rank[by_size[low]]:
                level[by_size[high] >> 6] |= one << np.uint64(by_size[high] & 63)
                high += 1
            for s in range(low, high):
                i = by_size[s]
                for plane in range(bits.shape[1]):
                    target = bits[a, plane, starts[i] : starts[i + 1]]
                    for w in range(len(target)):
                        target[w] = ~level[w] if plane else less[w]
                    if i & 63:
                        target[-1] &= (one << np.uint64(i & 63)) - one
            for s in range(low, high):
                less[by_size[s] >> 6] |= level[by_size[s] >> 6]
                level[by_size[s] >> 6] = 0
            low = high


@kernel
def _discordant(left: Array, right: Array, out: Array) -> None:
    """Discordant pairs, where there are no ties. Four columns go at once, which keeps more loads in flight."""
    last = len(left) - 1
    for low in range(0, left.shape[2], 512):  # a stretch that stays in the nearest cache
        at = slice(low, low + 512)
        for a in range(0, len(left), 4):
            x0 = left[a, 0, at]
            x1 = left[min(a + 1, last), 0, at]
            x2 = left[min(a + 2, last), 0, at]
            x3 = left[min(a + 3, last), 0, at]
            for b in range(len(right)):
                z = right[b, 0, at]
                t0 = t1 = t2 = t3 = 0
                for w in range(len(z)):
                    t0 += popcount(x0[w] ^ z[w])
                    t1 += popcount(x1[w] ^ z[w])
                    t2 += popcount(x2[w] ^ z[w])
                    t3 += popcount(x3[w] ^ z[w])
                for k, total in enumerate((t0, t1, t2, t3)):
                    out[a + k, b] += total


@kernel
def _agreement(left: Array, right: Array, out: Array) -> None:
    """Concordant less discordant pairs, among those that neither column ties."""
    for a in range(len(left)):
        x = left[a, 0]
        x_differs = left[a, 1]
        for b in range(len(right)):
            z = right[b, 0]
            z_differs = right[b, 1]
            total = 0
            for w in range(len(x)):
                both = x_differs[w] & z_differs[w]
                total += popcount(both) - 2 * popcount((x[w] ^ z[w]) & both)
            out[a, b] = total


@kernel
def _count(x: Array, z: Array, seen: Array, tree: Array, equal: Array) -> int:
    """Concordant less discordant pairs in n log n, from ranks in the order of x.

    `seen` has a bit for the z of each row with a lesser x. A Fenwick tree counts them by the
    word, which keeps it small enough to stay in cache. `equal` counts ties, and is empty if z has none.
    """
    total = 0
    added = 0
    one = np.uint64(1)
    for s in range(len(x)):
        while added < x[s]:
            place = np.int64(z[added])
            if len(equal):
                equal[place] += 1
                place += equal[place] - 1
            seen[place >> 6] |= one << np.uint64(place & 63)
            k = (place >> 6) + 1
            added = added + 1
            while k < len(tree):
                tree[k] += 1
                k += k & -k
        k = z[s] >> 6
        less = popcount(seen[k] & ((one << np.uint64(z[s] & 63)) - one))
        while k > 0:
            less += tree[k]
            k -= k & -k
        total += 2 * less + (equal[z[s]] if len(equal) else 0) - added
    return total
