"""The algebra that finds which variables each entry depends on, and which of them multiply."""

import numpy as np

from jaxsqp.sparsity.algebra import CONSTANT, ZERO, Algebra, Label, Step, flatten
from jaxsqp.sparsity.pattern import MAX_ENTRIES, Pattern, check_budget, distinct, ranges

_FIRST_VARIABLE = int(CONSTANT) + 1
_MAX_INLINED = 32
_NO_LABELS = np.empty(0, Label)
_ODD_WORD = np.uint64(0x9E3779B97F4A7C15)
_SHIFT, _LOW_BITS = 32, 2**32 - 1


class Graph(Algebra):
    """Labels are the nodes of a graph whose leaves are the variables.

    A node lists its members, and depends on whatever they depend on. A sum copies the members
    of its terms if they are few, and otherwise just names the term. So `x - mean(x)` takes O(n)
    space, and nothing is dense until `support` is asked for a dense answer.
    """

    def __init__(self, size: int, jumps_are_flat: bool = True) -> None:
        self.jumps_are_flat = jumps_are_flat
        self.variables = np.arange(_FIRST_VARIABLE, _FIRST_VARIABLE + size, dtype=Label)
        self._nodes = self._stored = 0
        self._starts = self._lengths = self._members = _NO_LABELS
        self._edges = [(_NO_LABELS, _NO_LABELS)]  # a node, and one that it was computed from
        self._products = [(_NO_LABELS, _NO_LABELS, _NO_LABELS)]  # a node, and its two factors
        self._allocate(_FIRST_VARIABLE)
        self._placeholders(size)

    def add(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A new node wherever two different terms depend on x."""
        result = np.asarray(np.maximum(left, right))
        other = np.minimum(left, right)
        both = (other > CONSTANT) & (other != result)
        if both.any():
            result[both] = self._pair(result[both], other[both])
        return result

    def segment_sum(self, labels: np.ndarray, segments: np.ndarray, size: int) -> np.ndarray:
        """A new node for each segment in which two different terms depend on x."""
        result = np.full(size, ZERO)
        np.maximum.at(result, segments, labels)
        varies = labels > CONSTANT
        mixed = np.zeros(size, bool)
        mixed[segments[varies & (labels != result[segments])]] = True
        terms = varies & mixed[segments]
        result[mixed] = nodes = self._allocate(int(mixed.sum()))
        self._unite(nodes, (mixed.cumsum() - 1)[segments[terms]], labels[terms])
        return result

    def multiply(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A new node, noted as a product, wherever both factors depend on x."""
        other = np.minimum(left, right)
        result = np.where(other == ZERO, ZERO, np.maximum(left, right))
        both = other > CONSTANT
        if both.any():
            factors = result[both], other[both]
            result[both] = nodes = self._pair(*factors)
            self._products.append((nodes, *factors))
        return result

    def invariant(self, step: Step, first: np.ndarray) -> np.ndarray:
        """Close a cycle in the graph."""
        state = self._placeholders(first.size)
        self._define(state, self.add(first, step(state)))
        return state

    def recur(self, steps: Step, first: np.ndarray, length: int) -> None:
        """Take all steps from placeholders, then link each step to the one before."""
        states = self._placeholders(length * first.size).reshape(length, first.size)
        results = steps(states)
        if first.size:
            for state, previous in zip(states, [first, *results[:-1]], strict=True):
                self._define(state, previous)

    def support(self, nodes: np.ndarray) -> Pattern:
        """The variables that each node depends on, one node in each row."""
        size, rows = self.variables.size, np.arange(nodes.size)
        shape, found, count = (nodes.size, size), [(_NO_LABELS, _NO_LABELS)], 0
        seen: set[int] = set()
        while nodes.size:
            owners, nodes = self._members_of(nodes)
            rows = rows[owners]
            is_variable = nodes < _FIRST_VARIABLE + size
            found.append((rows[is_variable], nodes[is_variable] - _FIRST_VARIABLE))
            count += found[-1][0].size
            keys = distinct(rows[~is_variable] << _SHIFT | nodes[~is_variable])
            # An entry of a Python set takes the room of several in an array.
            check_budget(count + 4 * (len(seen) + keys.size), 2 * MAX_ENTRIES)
            fresh = set(keys.tolist()) - seen
            seen |= fresh
            keys = np.fromiter(fresh, np.int64, len(fresh))
            rows, nodes = keys >> _SHIFT, keys & _LOW_BITS
        rows, columns = map(np.concatenate, zip(*found, strict=True))
        return Pattern.from_entries(rows, columns, shape)

    def factors(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two factors of each product that `outputs` were computed from, without repeats."""
        nodes, left, right = map(np.concatenate, zip(*self._products, strict=True))
        used = self._ancestry(outputs)[nodes]
        left, right = left[used], right[used]
        # Many factors have the same members. Sums of random 64-bit words tell which.
        words = np.random.default_rng(0).integers(2**64, size=self._nodes, dtype=np.uint64)
        sums = np.zeros(self._stored + 1, np.uint64)
        np.cumsum(words[self._members[: self._stored]], out=sums[1:])
        starts, lengths = self._starts[: self._nodes], self._lengths[: self._nodes]
        marks = sums[starts + lengths] - sums[starts]
        _, first = np.unique(marks[left] + marks[right] * _ODD_WORD, return_index=True)
        return left[first], right[first]

    def _ancestry(self, nodes: np.ndarray) -> np.ndarray:
        results, terms = map(np.concatenate, zip(*self._edges, strict=True))
        edges = Pattern.from_entries(results, terms, (self._nodes, self._nodes))
        starts, lengths = edges.row_starts(), edges.row_lengths()
        reached = np.zeros(self._nodes, bool)
        while nodes.size:
            reached[nodes] = True
            nodes = edges.columns[ranges(starts[nodes], lengths[nodes])[1]]
            nodes = distinct(nodes[~reached[nodes]])
        return reached

    def _pair(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        nodes, owners = self._allocate(left.size), np.arange(left.size)
        self._unite(nodes, np.concatenate([owners, owners]), flatten([left, right]))
        return nodes

    def _unite(self, nodes: np.ndarray, owners: np.ndarray, terms: np.ndarray) -> None:
        self._edges.append((nodes[owners], terms))
        self._store(nodes, *self._inline(owners, terms))

    def _define(self, placeholders: np.ndarray, nodes: np.ndarray) -> None:
        # The second inlining replaces earlier placeholders, so that no long chain of them forms.
        self._edges.append((placeholders, nodes))
        self._store(placeholders, *self._inline(*self._inline(np.arange(nodes.size), nodes)))

    def _inline(self, owners: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lengths = self._lengths[terms]
        large = lengths > _MAX_INLINED
        term, slots = ranges(self._starts[terms], np.where(large, 1, lengths))
        return owners[term], np.where(large[term], terms[term], self._members[slots])

    def _members_of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owners, slots = ranges(self._starts[nodes], self._lengths[nodes])
        return owners, self._members[slots]

    def _placeholders(self, count: int) -> np.ndarray:
        """Nodes that are their own only member, until they are defined."""
        nodes = self._allocate(count)
        self._store(nodes, np.arange(count), nodes)
        return nodes

    def _allocate(self, count: int) -> np.ndarray:
        self._nodes += count
        check_budget(self._nodes, 2 * MAX_ENTRIES)
        self._starts = _grown(self._starts, self._nodes)
        self._lengths = _grown(self._lengths, self._nodes)
        return np.arange(self._nodes - count, self._nodes, dtype=Label)

    def _store(self, nodes: np.ndarray, owners: np.ndarray, members: np.ndarray) -> None:
        keys = distinct(owners << _SHIFT | members)
        lengths = np.bincount(keys >> _SHIFT, minlength=nodes.size)
        start, self._stored = self._stored, self._stored + keys.size
        check_budget(self._stored, 6 * MAX_ENTRIES)
        self._starts[nodes], self._lengths[nodes] = start + lengths.cumsum() - lengths, lengths
        self._members = _grown(self._members, self._stored)
        self._members[start : self._stored] = keys & _LOW_BITS


def _grown(array: np.ndarray, size: int) -> np.ndarray:
    if size <= array.size:
        return array
    larger = np.zeros(2 * size, array.dtype)
    larger[: array.size] = array
    return larger
