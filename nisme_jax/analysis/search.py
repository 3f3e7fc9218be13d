"""Searching the sets of channels for a property that every subset of a good set shares."""

import itertools
from collections.abc import Callable, Iterable

MAX_SETS = 2048
MAX_TESTS = 20_000


class TooManySets(Exception):
    """The search passed `MAX_SETS` or its budget of tests."""


def members(chosen: int) -> list[int]:
    """The channels of a set, which is stored as one bit for each channel."""
    return [index for index in range(chosen.bit_length()) if chosen >> index & 1]


def as_set(channels: Iterable[int]) -> int:
    """The set of these channels."""
    return sum(1 << index for index in channels)


class Search:
    """Calls `test` on as few sets as it can.

    Attributes:
        flaws: the bad sets found so far whose every proper subset is good.
    """

    def __init__(self, test: Callable[[list[int]], bool]) -> None:
        self._test = test
        self._good: list[int] = []
        self.flaws: list[int] = []
        self._tests = 0

    def flaw(self, chosen: int, keep: int = 0) -> int | None:
        """A minimal bad subset of `chosen`, with few channels outside `keep`, if it has one."""
        if known := [flaw for flaw in self.flaws if flaw & chosen == flaw]:
            return min(known, key=lambda flaw: (flaw & ~keep).bit_count())
        if self._is_good(chosen):
            return None
        for index in (*members(chosen & ~keep)[::-1], *members(chosen & keep)):
            if not self._is_good(chosen ^ 1 << index):
                chosen ^= 1 << index
        self.flaws.append(chosen)
        return chosen

    def largest(self, count: int, limit: int | None = None, budget: int = MAX_TESTS) -> list[int]:
        """The good sets of at most `limit` of `count` channels that lie in no other.

        A bad set loses one channel of a flaw in each branch, and keeps those that the branches
        before it lost. So the work grows with the number of answers and flaws, not with 2^count.
        """
        limit = count if limit is None else limit
        found: list[int] = []
        pending, allowed = [(2**count - 1, 0)], self._tests + budget
        for visits in itertools.count():
            if len(found) > MAX_SETS or self._tests > allowed or visits > 5 * budget:
                raise TooManySets
            if not pending:
                break
            chosen, keep = pending.pop()
            if keep.bit_count() == limit:
                chosen = keep
            if any(chosen & other == chosen for other in found):
                continue
            flaw = self.flaw(chosen, keep)
            if flaw is None and chosen.bit_count() <= limit:
                found = [other for other in found if other & chosen != other] + [chosen]
                continue
            free = members((chosen if flaw is None else flaw) & ~keep)
            for place, index in enumerate(free[: limit - keep.bit_count() + 1]):
                pending.append((chosen ^ 1 << index, keep | as_set(free[:place])))
        return sorted(found, key=lambda chosen: (-chosen.bit_count(), members(chosen)))

    def _is_good(self, chosen: int) -> bool:
        if any(chosen & good == chosen for good in reversed(self._good)):
            return True
        self._tests += 1
        if good := self._test(members(chosen)):
            self._good.append(chosen)
        return good
