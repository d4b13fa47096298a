import numpy as np
from numba import njit

from distcar.forest import lanes
from distcar.forest.bootstrap import Bootstrap, partition, summarise


@njit
def _operations(values, order, codes, out):
    these, indices = lanes.load(values, 1, 8), lanes.load(order, 0, 8)
    lanes.store(out, 0, lanes.running_sum(these))
    lanes.store(out, 8, lanes.reorder(these, indices))
    lanes.store(out, 16, lanes.take(values, indices))
    lanes.store(out, 24, lanes.convert(lanes.gather(codes, indices), np.int64))
    lanes.store(out, 32, lanes.last(these))
    negative = these < lanes.spread(np.int64(0), 8)
    return lanes.total(these), lanes.largest(these), lanes.smallest(these), lanes.bits(negative)


@njit
def _split(codes, sample, start, end, feature, threshold):
    middle, cut = partition(codes, sample, start, end, feature, threshold)
    return middle, cut, summarise(sample, start, middle)


def test_vector_operations_match_numpy():
    random = np.random.default_rng(0)
    values, order = random.integers(-99, 99, 9), random.permutation(8).astype(np.int32)
    codes, out = random.integers(0, 2**16, 9).astype(np.uint16), np.zeros((5, 8), np.int64)
    these = values[1:]
    pattern = np.packbits(these < 0, bitorder="little")[0]
    assert _operations(values, order, codes, out) == (these.sum(), these.max(), these.min(), pattern)
    np.testing.assert_array_equal(out, [these.cumsum(), these[order], values[order], codes[order], [these[-1]] * 8])


def test_partition_and_summary_match_numpy_at_every_length():
    random = np.random.default_rng(0)
    for size in range(2, 35):
        start, end = 3, 3 + size
        codes = random.permutation(2 * (end + 1)).reshape(-1, 2).astype(np.uint16)
        sample = Bootstrap.sized(end)
        sample.place[:end] = 2 * np.arange(end)
        sample.repeats[:end], sample.weight[:end], sample.response[:end] = random.uniform(1, 2, (3, end))
        before = np.array(sample)[:, :end]
        column = codes[start:end, 1]
        threshold = int(random.choice(np.sort(column)[:-1]))

        middle, cut, summary = _split(codes, sample, start, end, 1, threshold)

        _, repeats, weight, response = left = before[:, start:][:, column <= threshold]
        np.testing.assert_array_equal(np.array(sample)[:, :middle], np.hstack([before[:, :start], left]))
        np.testing.assert_array_equal(np.array(sample)[:, np.argsort(sample.place[:end])], before)
        assert cut == (threshold + column[column > threshold].min()) // 2
        twin = repeats.sum(), weight.sum(), np.average(response, weights=weight), weight @ abs(response - response[0])
        np.testing.assert_allclose(summary, twin, rtol=1e-5)
