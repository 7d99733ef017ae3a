"""A sorted set of entries, with summaries that are cheap to keep up.

Entries lie in short sorted lists at the leaves of an AVL tree, so a small set is one list. A
summary (the heaviest entry, the chain) is computed when asked for and cached in each node, and a
change forgets only the caches on its own path. So a question costs O(log n), and one that nobody
asks costs nothing.

Sums of floats follow the shape of the tree, and recordings pin the decisions that rest on them. So
the rules by which leaves split and merge must stay as they are.
"""

from collections.abc import Iterator
from itertools import chain
from math import inf
from typing import Any, Generic, TypeVar, cast, final

from mypy_extensions import mypyc_attr

from switchd.core.packet import Entry, precedes
from switchd.core.queue.chain import Joined, Stairs, Steps, place_of

LEAF_SIZE = 64
PART_HEIGHT = 4  # So a part holds 1,024 entries at most.

E = TypeVar("E", bound=Entry)


@final
@mypyc_attr(serializable=True)
class Node(Generic[E]):
    """A leaf (height 0) holds `entries`. A branch holds those before `split` on its `left`."""

    left: "Node[E]"
    right: "Node[E]"
    split: Entry

    def __init__(self, entries: list[E]) -> None:
        self.entries = entries
        self.height = 0
        self.summaries: dict[object, Any] | None = None
        # Kept apart from those, since it outlasts most changes: those of entries off the chain.
        self.stairs: Stairs[E] | None = None

    def staircase(self) -> Stairs[E]:
        if self.stairs is None:
            if self.height:
                earlier, later = self.left.staircase(), self.right.staircase()
                self.stairs = Joined(earlier, later) if later.top > earlier.top else earlier
            else:
                self.stairs = Steps(self.entries)
        return self.stairs

    def toward(self, entry: Entry) -> "Node[E]":
        return self.left if precedes(entry, self.split) else self.right

    def link(self, left: "Node[E]", split: Entry, right: "Node[E]") -> "Node[E]":
        self.left, self.split, self.right = left, split, right
        self.height = 1 + max(left.height, right.height)
        self.summaries = self.stairs = None
        return self

    def rebalance(self) -> None:
        """Rotate in place, so that the parent need not be told."""
        lean = self.left.height - self.right.height
        if lean > 1:
            if self.left.right.height > self.left.left.height:
                self.left.rotate_left()
            self.rotate_right()
        elif lean < -1:
            if self.right.left.height > self.right.right.height:
                self.right.rotate_right()
            self.rotate_left()
        else:
            self.link(self.left, self.split, self.right)

    def rotate_left(self) -> None:
        child = self.right
        split, outer = child.split, child.right
        self.link(child.link(self.left, self.split, child.left), split, outer)

    def rotate_right(self) -> None:
        child = self.left
        split, outer = child.split, child.left
        self.link(outer, split, child.link(child.right, self.split, self.right))

    def leaves(self) -> Iterator[list[E]]:
        stack = [self]
        while stack:
            node = stack.pop()
            if node.height:
                stack += [node.right, node.left]
            else:
                yield node.entries


@final
@mypyc_attr(serializable=True)
class Tree(Generic[E]):
    """A sorted set of entries. `head` is its first leaf, which is empty only if the set is."""

    def __init__(self, ordered: list[E] | None = None) -> None:
        self.root: Node[E] = _build(ordered or [], 0, len(ordered or []))
        self.head = self._first_leaf()
        self.size = len(ordered or [])

    def __iter__(self) -> Iterator[E]:
        return chain.from_iterable(self.root.leaves())

    def holds(self, entry: Entry) -> bool:
        """Say whether this very entry is in the set."""
        node = self.root
        while node.height:
            node = node.toward(entry)
        index = place_of(entry, node.entries)
        return index < len(node.entries) and node.entries[index] is entry

    def expiring(self, after: float = -inf, by: float = inf) -> list[Node[E]]:
        """Return O(log n) nodes, in order, that hold just the entries with after < expires ≤ by."""
        found: list[Node[E]] = []
        _cover(self.root, after, by, found)
        return found

    def parts(self) -> Iterator[Node[E]]:
        """Yield small subtrees in order, or none if the tree is small. It may change meanwhile."""
        start: Entry | None = None
        while self.root.height > PART_HEIGHT:
            node, end = self.root, start
            while node.height > PART_HEIGHT:
                if start is None or precedes(start, node.split):
                    node, end = node.left, node.split
                else:
                    node = node.right
            yield node
            if end is start:
                return
            start = end

    def add(self, entry: E) -> None:
        leaf = self.changing(entry)
        entries = leaf.entries
        entries.insert(place_of(entry, entries), entry)
        self.size += 1
        if leaf.stairs is not None and not cast("Steps[E]", leaf.stairs).hides(entry):
            self._forget_stairs(entry)
        if len(entries) > LEAF_SIZE:
            branches = self._branches_above(entry)
            earlier, later = entries[: LEAF_SIZE // 2], entries[LEAF_SIZE // 2 :]
            leaf.entries = []
            leaf.link(Node(earlier), _key(later[0]), Node(later))
            self._repair(branches)

    def remove(self, entry: E) -> None:
        """Take out this very entry, or raise KeyError."""
        if not self.discard(entry):
            raise KeyError(entry)

    def discard(self, entry: E) -> bool:
        """Take out this very entry. Returns whether it was there."""
        leaf = self.changing(entry)
        entries = leaf.entries
        index = 0 if entries and entries[0] is entry else place_of(entry, entries)
        if index == len(entries) or entries[index] is not entry:
            return False
        entries.pop(index)
        self.size -= 1
        if leaf.stairs is not None and not (steps := cast("Steps[E]", leaf.stairs)).hides(entry):
            if index < len(entries) and entries[index].density == entry.density:
                steps.replace(entry, entries[index])
            else:
                self._forget_stairs(entry)
        if leaf is not self.root:
            self._shrink(leaf, entry)
        return True

    def changing(self, entry: Entry) -> Node[E]:
        """Forget the summaries that cover this entry. Returns its leaf."""
        node = self.root
        node.summaries = None
        while node.height:
            node = node.left if precedes(entry, node.split) else node.right
            node.summaries = None
        return node

    def _shrink(self, leaf: Node[E], removed: Entry) -> None:
        if self.size <= LEAF_SIZE // 2:
            self.head = list(self)
            self.root = Node(self.head)
        elif not leaf.entries:
            branches = self._branches_above(removed)
            parent = branches.pop()
            sibling = parent.right if parent.left is leaf else parent.left
            if not branches:
                self.root = sibling
            elif branches[-1].left is parent:
                branches[-1].left = sibling
            else:
                branches[-1].right = sibling
            self._repair(branches)

    def _forget_stairs(self, entry: Entry) -> None:
        node = self.root
        node.stairs = None
        while node.height:
            node = node.toward(entry)
            node.stairs = None

    def _branches_above(self, entry: Entry) -> list[Node[E]]:
        branches = []
        node = self.root
        while node.height:
            branches.append(node)
            node = node.toward(entry)
        return branches

    def _repair(self, branches: list[Node[E]]) -> None:
        for branch in reversed(branches):
            branch.rebalance()
        self.head = self._first_leaf()

    def _first_leaf(self) -> list[E]:
        node = self.root
        while node.height:
            node = node.left
        return node.entries


def _key(entry: Entry) -> Entry:
    """Copy an entry's sort key, so that a split does not keep its packet's payload alive."""
    return Entry(entry.expires, entry.density, entry.number)


def _build(entries: list[E], start: int, stop: int) -> Node[E]:
    if stop - start <= LEAF_SIZE:
        return Node(entries[start:stop])
    half = (start + stop) // 2
    branch: Node[E] = Node([])
    earlier, later = _build(entries, start, half), _build(entries, half, stop)
    return branch.link(earlier, _key(entries[half]), later)


def _count_by(time: float, entries: list[E]) -> int:
    """Return how many of these sorted entries expire by this time."""
    low, high = 0, len(entries)
    while low < high:
        middle = (low + high) >> 1
        if entries[middle].expires <= time:
            low = middle + 1
        else:
            high = middle
    return low


def _cover(node: Node[E], after: float, by: float, found: list[Node[E]]) -> None:
    if not node.height:
        entries = node.entries
        start = 0 if after == -inf else _count_by(after, entries)
        stop = len(entries) if by == inf else _count_by(by, entries)
        if start < stop:
            found.append(node if stop - start == len(entries) else Node(entries[start:stop]))
    elif after == -inf and by == inf:
        found.append(node)
    elif by < node.split.expires:
        _cover(node.left, after, by, found)
    elif after >= node.split.expires:
        _cover(node.right, after, by, found)
    else:
        _cover(node.left, after, inf, found)
        _cover(node.right, -inf, by, found)
