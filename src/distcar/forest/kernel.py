"""The growth of regression trees: bootstrap, split depth first, then send the other rows down."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distcar.arrays import Floats, Ints
from distcar.forest.bootstrap import Bootstrap, partition, summarise
from distcar.forest.chance import bootstrap, derive
from distcar.forest.compiled import entry, signed, step
from distcar.forest.search import NO_SPLIT, Scratch, find_split
from distcar.forest.trees import ROWS_ABREAST, descend, link, make_leaf, unlink, write_in_level_order

# Below this a node's responses count as equal: dividing by it would overflow single precision.
LEAST_DEVIATION = 1e-28


class Tree(NamedTuple):
    """One tree as it grows. The root is node 0, and two children are always neighbours, after their parent."""

    counts: Ints  # how often the bootstrap drew each row
    out_of_bag: Ints
    links: Ints  # see distcar.forest.trees
    repeats: Floats  # this and the next three: each node's `summarise`
    weight: Floats
    mean: Floats
    deviation: Floats
    pending: Ints  # nodes still to split: the node, its rows' start and end, and its key
    answers: Floats  # what a row that reaches a node is told
    oob_leaves: Ints
    test_leaves: Ints
    queue: Ints

    @classmethod
    def sized(cls, rows: int, test_rows: int) -> "Tree":
        nodes = 2 * rows
        return cls(
            counts=np.empty(rows, np.uint32),
            out_of_bag=np.empty(rows + ROWS_ABREAST, np.int32),
            links=np.empty(nodes, np.int64),
            repeats=np.empty(nodes, np.float32),
            weight=np.empty(nodes, np.float32),
            mean=np.empty(nodes),
            deviation=np.empty(nodes, np.float32),
            pending=np.empty(4 * (rows + 1), np.int64),
            answers=np.empty(nodes),
            oob_leaves=np.empty(rows + ROWS_ABREAST, np.int32),
            test_leaves=np.empty(test_rows + ROWS_ABREAST, np.int32),
            queue=np.empty(nodes, np.uint32),
        )


class Sums(NamedTuple):
    """Sums over trees. All but `oob_count` have a line for each `min_node`."""

    oob_sum: Floats
    oob_count: Ints
    test_sum: Floats
    gain: Floats


class Kept(NamedTuple):
    """Room for the fields of `Trees`; empty if the trees are not wanted."""

    feature: NDArray[np.int16]
    cut: NDArray[np.uint16]
    leaves: Floats


@entry
def grow_trees(
    codes: Ints,
    response: Floats,
    weights: Floats,
    eligible: Ints,
    leaders: Ints,
    test: Ints,
    test_rows: Ints,
    mtry: int,
    min_nodes: Ints,
    key: np.uint64,
    numbers: Ints,
    sample: Bootstrap,
    tree: Tree,
    scratch: Scratch,
    sums: Sums,
    kept: Kept,
) -> tuple[int, int]:
    """Add the trees in `numbers` to the sums. Returns how many nodes and leaves were kept.

    A node's randomness comes from its path alone, so the tree for a larger `min_node` is the top of the tree for
    `min_nodes[0]`, the smallest, and is read off it.
    """
    nodes_kept = leaves_kept = 0
    for number in numbers:
        tree_key = derive(key, number)
        bootstrap(derive(tree_key, 0), eligible, leaders, tree.counts)
        inside, outside = _take_sample(codes.shape[1], response, weights, tree, sample)
        nodes = _grow(codes, sample, inside, mtry, min_nodes[0], derive(tree_key, 1), tree, scratch)
        descend(tree.links, codes, tree.out_of_bag, outside, tree.oob_leaves)
        descend(tree.links, test, test_rows, len(test), tree.test_leaves)
        for row in range(len(codes)):
            sums.oob_count[row] += tree.counts[row] == 0
        for line in range(len(min_nodes)):
            _read_off(tree, nodes, min_nodes[line], sums.gain[line])
            _add_answers(tree.answers, tree.out_of_bag, tree.oob_leaves[:outside], sums.oob_sum[line])
            _add_answers(tree.answers, test_rows, tree.test_leaves[: len(test)], sums.test_sum[line])
        if len(kept.feature):
            feature, cut, leaves = kept.feature[nodes_kept:], kept.cut[nodes_kept:], kept.leaves[leaves_kept:]
            write_in_level_order(tree.links, tree.answers, tree.queue, feature, cut, leaves)
            nodes_kept, leaves_kept = nodes_kept + nodes, leaves_kept + (nodes + 1) // 2
    return nodes_kept, leaves_kept


@entry
def draw_samples(key: np.uint64, eligible: Ints, leaders: Ints, counts: Ints) -> None:
    """Fill row t of `counts` with the sample that `grow_trees` draws for tree t."""
    for number in range(len(counts)):
        bootstrap(derive(derive(key, number), 0), eligible, leaders, counts[number])


@step
def _take_sample(features: int, response: Floats, weights: Floats, tree: Tree, sample: Bootstrap) -> tuple[int, int]:
    """List the rows in the bag and those out of it, and count each. A drawn row of weight 0 is in neither."""
    inside = outside = np.uint32(0)
    for row in range(len(response)):
        count = np.float32(tree.counts[row])
        sample.place[inside], sample.repeats[inside] = row * features, count
        sample.weight[inside], sample.response[inside] = count * weights[row], response[row]
        tree.out_of_bag[outside] = row
        inside, outside = np.uint32(inside + (count * weights[row] > 0)), np.uint32(outside + (count == 0))
    return signed(inside), signed(outside)


@step
def _grow(
    codes: Ints, sample: Bootstrap, size: int, mtry: int, min_node: int, key: np.uint64, tree: Tree, scratch: Scratch
) -> int:
    """Split until no node can be split. Returns the number of nodes."""
    nodes, waiting = 1, _add_node(tree, sample, 0, 0, 0, size, key, min_node)
    while waiting:
        waiting -= 1
        node, start, end, key = _pending(tree.pending, waiting)
        weight, deviation = tree.weight[np.uint64(node)], tree.deviation[np.uint64(node)]
        feature, threshold = find_split(codes, sample, start, end, weight, deviation, mtry, key, scratch)
        if feature != NO_SPLIT:
            middle, cut = partition(codes, sample, start, end, feature, threshold)
            link(tree.links, node, feature, cut, nodes)
            waiting = _add_node(tree, sample, waiting, nodes, start, middle, derive(key, 0), min_node)
            waiting = _add_node(tree, sample, waiting, nodes + 1, middle, end, derive(key, 1), min_node)
            nodes += 2
    return nodes


@step
def _add_node(
    tree: Tree, sample: Bootstrap, waiting: int, node: int, start: int, end: int, key: np.uint64, min_node: int
) -> int:
    """Make a leaf, and leave it pending if it could be split. Returns how many nodes are then pending."""
    make_leaf(tree.links, node)
    repeats, weight, mean, deviation = summarise(sample, start, end)
    at = np.uint64(node)
    tree.repeats[at], tree.weight[at], tree.mean[at], tree.deviation[at] = repeats, weight, mean, deviation
    for i, value in enumerate((node, start, end, signed(key))):
        tree.pending[np.uint64(4 * waiting + i)] = value
    return waiting + ((repeats > min_node) & (deviation > LEAST_DEVIATION))


@step
def _pending(pending: Ints, index: int) -> tuple[int, int, int, np.uint64]:
    at = np.uint32(4 * index)
    return pending[at], pending[at + 1], pending[at + 2], np.uint64(pending[at + 3])


@step
def _read_off(tree: Tree, nodes: int, min_node: int, gain: Floats) -> None:
    """Give every node the mean of the node where growth to `min_node` would stop, and credit the splits above it."""
    answers, mean, weight = tree.answers, tree.mean, tree.weight
    answers[0] = mean[0]
    for node in range(nodes):
        feature, _, left = unlink(tree.links, node)
        right = np.uint32(left + 1)
        if left == node:
            continue
        if tree.repeats[node] <= min_node:
            answers[left] = answers[right] = answers[node]
        else:
            answers[left], answers[right] = mean[left], mean[right]
            gain[feature] += (mean[left] - mean[right]) ** 2 * weight[left] * weight[right] / weight[node]


@step
def _add_answers(answers: Floats, rows: Ints, leaves: Ints, total: Floats) -> None:
    for i in range(len(leaves)):
        total[np.uint32(rows[i])] += answers[np.uint32(leaves[i])]
