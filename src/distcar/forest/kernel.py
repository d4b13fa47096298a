"""One regression tree."""

import numpy as np
from numba import njit

from distcar.arrays import Floats, Ints


@njit(nogil=True, cache=True, error_model="numpy")
def _search(column: Ints, rows: Ints, w: Floats, wy: Floats, hist: Floats, seen: Ints) -> tuple[float, int]:
    k, low, high, total, mass = 0, 65536, 0, 0.0, 0.0
    for row in rows:
        code = np.int64(column[row])
        seen[k] = code
        k += hist[code, 0] == 0
        hist[code, 0] += w[row]
        hist[code, 1] += wy[row]
        mass += w[row]
        total += wy[row]
        low, high = min(low, code), max(high, code)
    if k * k > 2 * (high - low):
        k = 0
        for code in range(low, high + 1):
            seen[k] = code
            k += hist[code, 0] > 0
    else:
        for i in range(1, k):
            code, j = seen[i], i
            while j > 0 and seen[j - 1] > code:
                seen[j] = seen[j - 1]
                j -= 1
            seen[j] = code
    best, cut, left_w, left_s, mean = 0.0, 0, 0.0, 0.0, total / mass
    for i in range(k):
        left_w += hist[seen[i], 0]
        left_s += hist[seen[i], 1]
        hist[seen[i], 0] = hist[seen[i], 1] = 0
        gain = (left_s - mean * left_w) ** 2 * mass / (left_w * (mass - left_w))
        if i < k - 1 and gain > best:
            best, cut = gain, (seen[i] + seen[i + 1]) // 2
            cut = min(cut, seen[i + 1] - 1)
    return best, cut


@njit(nogil=True, cache=True, error_model="numpy")
def grow_tree(
    codes: Ints, y: Floats, weights: Floats, count: Ints, mtry: int, min_node: int, seed: int
) -> tuple[Ints, Ints, Floats, Floats]:
    np.random.seed(seed)  # noqa: NPY002
    p = len(codes)
    rows = np.flatnonzero(count)
    w = weights * count
    wy = w * y
    feature, cut = np.full(2 * len(rows), -1, np.int16), np.zeros(2 * len(rows), np.uint16)
    leaves, gain = np.empty(len(rows)), np.zeros(p)
    hist, seen, order = np.zeros((codes.max() + 1, 2)), np.empty(65537, np.int64), np.arange(p)
    ends, start, node, leaf = [len(rows)], 0, 0, 0
    while ends:
        here = rows[start : ends[-1]]
        size, mass, total, best = 0, 0.0, 0.0, 0.0
        for row in here:
            size += count[row]
            mass += w[row]
            total += wy[row]
        for i in range(mtry if size > min_node else 0):
            j = np.random.randint(i, p)  # noqa: NPY002
            order[i], order[j] = order[j], order[i]
            found, at = _search(codes[order[i]], here, w, wy, hist, seen)
            if found > best:
                best, feature[node], cut[node] = found, order[i], at
        if best > 0:
            gain[feature[node]] += best
            left = 0
            for i in range(len(here)):
                if codes[feature[node], here[i]] <= cut[node]:
                    here[i], here[left] = here[left], here[i]
                    left += 1
            ends.append(start + left)
        else:
            leaves[leaf] = total / mass
            leaf += 1
            start = ends.pop()
        node += 1
    return feature[:node].copy(), cut[:node].copy(), leaves[:leaf].copy(), gain
