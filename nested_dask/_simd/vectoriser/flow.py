"""The shape of a function's control flow: its loops, and where lanes that part meet again."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from nested_dask._simd.vectoriser.program import Block, NotVectorisableError


class Region(NamedTuple):
    """The blocks that lanes may run after a branch, in order, until all are at ``meeting``."""

    blocks: list[str]
    meeting: str


class Flow:
    """``loops`` maps each header to its blocks. ``order`` runs forwards, with loops unbroken."""

    def __init__(self, blocks: Mapping[str, Block]) -> None:
        self.entry = next(iter(blocks))
        self.after = {
            label: [target for target in dict.fromkeys(block.targets) if target in blocks]
            for label, block in blocks.items()
        }
        self._before: dict[str, list[str]] = {label: [] for label in blocks}
        for label, targets in self.after.items():
            for target in targets:
                self._before[target].append(label)
        self._unavoidable = _dominators(list(reversed(list(blocks))), self.after)
        self.loops = self._find_loops(_dominators(list(blocks), self._before))
        self.order = self._arrange()

    def region(self, branch: str) -> Region:
        meeting = branch
        while True:
            later = self._unavoidable[meeting] - {meeting}
            meeting = max(later, key=lambda label: len(self._unavoidable[label]))
            inside = _reach(self.after[branch], self.after.__getitem__, meeting)
            # Lanes that reach a block on different turns of its loop have not met.
            if not any(meeting in self.loops[header] for header in inside & self.loops.keys()):
                return Region([label for label in self.order if label in inside], meeting)

    def _find_loops(self, dominators: Mapping[str, set[str]]) -> dict[str, set[str]]:
        loops = {}
        for header, sources in self._before.items():
            latches = [source for source in sources if header in dominators[source]]
            if latches:
                if len(latches) > 1 or len(sources) > 2:
                    raise NotVectorisableError("has a loop that is entered in several ways")
                loops[header] = {header} | _reach(latches, self._before.__getitem__, header)
        return loops

    def _arrange(self) -> list[str]:
        waiting = {
            label: set(sources) - self.loops.get(label, set())
            for label, sources in self._before.items()
        }
        order: list[str] = []
        scopes = [set(waiting)]
        while waiting:
            while not scopes[-1] & waiting.keys():
                scopes.pop()
            ready = (label for label, needs in waiting.items() if not needs and label in scopes[-1])
            if (label := next(ready, None)) is None:
                raise NotVectorisableError("has a loop that is entered in several ways")
            order.append(label)
            del waiting[label]
            for target in self.after[label]:
                waiting.get(target, set()).discard(label)
            if label in self.loops:
                scopes.append(self.loops[label])
        return order


def _reach(starts: Iterable[str], step: Callable[[str], Iterable[str]], wall: str) -> set[str]:
    seen = {wall}
    frontier = list(starts)
    while frontier:
        if (label := frontier.pop()) not in seen:
            seen.add(label)
            frontier.extend(step(label))
    return seen - {wall}


def _dominators(labels: list[str], sources: Mapping[str, Sequence[str]]) -> dict[str, set[str]]:
    """Return, for each block, the blocks on every path to it from a block with no sources."""
    found = {label: set(labels) if sources[label] else {label} for label in labels}
    changed = True
    while changed:
        changed = False
        for label in filter(sources.__getitem__, labels):
            common = {label} | set.intersection(*(found[source] for source in sources[label]))
            changed |= common != found[label]
            found[label] = common
    return found
