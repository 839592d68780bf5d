"""Merging blocks in one fixed order, however they are grouped and whenever they arrive.

A stream's blocks fall into *segments*: aligned power-of-two ranges that widen with their
position. A segment is merged pairwise, and segments are folded into the total from the left.
Calibration stops only between segments, so work done ahead of a decision is never in its way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from nested_dask._statistics.moments import Summary

_SEGMENT_BITS = 7  # A segment is at most 1/64 of what precedes it.


@dataclass(frozen=True)
class Piece:
    """The moments of blocks ``start`` to ``stop``, an aligned range within one segment."""

    start: int
    stop: int
    moments: Summary


def segment_width(block: int) -> int:
    """Return the number of blocks in the segment that holds ``block``."""
    return 1 << max(block.bit_length() - _SEGMENT_BITS, 0)


def boundary_above(blocks: int) -> int:
    """Return the first boundary between segments at or after ``blocks``."""
    return blocks + -blocks % segment_width(blocks)


def boundary_below(blocks: int) -> int:
    """Return the last boundary between segments at or before ``blocks``."""
    return blocks - blocks % segment_width(blocks)


def _widest_piece(start: int, stop: int) -> int:
    width = segment_width(start)
    while start % width or start + width > stop:
        width //= 2
    return width


def pieces_of(start: int, stop: int, sample: Callable[[int], Summary]) -> Iterator[Piece]:
    """Sample blocks ``start`` to ``stop`` and merge them into as few pieces as is allowed."""

    def merged(first: int, width: int) -> Summary:
        if width == 1:
            return sample(first)
        return merged(first, width // 2).merged(merged(first + width // 2, width // 2))

    while start < stop:
        width = _widest_piece(start, stop)
        yield Piece(start, start + width, merged(start, width))
        start += width


@dataclass(frozen=True)
class Ledger:
    """One stream's work: ``total`` of its first ``blocks`` blocks, and pieces beyond them."""

    blocks: int = 0
    total: Summary | None = None
    waiting: dict[int, Piece] = field(default_factory=dict)

    def with_pieces(self, pieces: list[Piece]) -> "Ledger":
        """Take in finished work. Blocks that are already here change nothing."""
        waiting = dict(self.waiting)
        for piece in pieces:
            if piece.start >= self.blocks:
                _insert(waiting, piece)
        return replace(self, waiting=waiting)

    def folded(self, limit: int) -> "Ledger":
        """Extend the total over whole segments, as far as ``limit`` blocks.

        ``limit`` is a boundary between segments, or the end of a stream of fixed length.
        """
        blocks, total, waiting = self.blocks, self.total, dict(self.waiting)
        while blocks < limit and blocks in waiting:
            if waiting[blocks].stop != blocks + _widest_piece(blocks, limit):
                break
            piece = waiting.pop(blocks)
            total = piece.moments if total is None else total.merged(piece.moments)
            blocks = piece.stop
        return Ledger(blocks, total, waiting)

    def gaps(self, limit: int) -> list[tuple[int, int]]:
        """Return the ranges of blocks before ``limit`` that are not here."""
        gaps, position = [], self.blocks
        for start in sorted(self.waiting):
            if position < min(start, limit):
                gaps.append((position, min(start, limit)))
            position = self.waiting[start].stop
        if position < limit:
            gaps.append((position, limit))
        return gaps


def _insert(waiting: dict[int, Piece], piece: Piece) -> None:
    # Aligned ranges are nested or disjoint, and a piece's bits depend only on its range.
    width = piece.stop - piece.start
    outer = width
    while outer <= segment_width(piece.start):
        holder = waiting.get(piece.start - piece.start % outer)
        if holder is not None and holder.stop >= piece.stop:
            return
        outer *= 2
    if width > 1:
        for start in [start for start in waiting if piece.start <= start < piece.stop]:
            del waiting[start]
    while width < segment_width(piece.start):
        sibling = waiting.get(piece.start ^ width)
        if sibling is None or sibling.stop - sibling.start != width:
            break
        del waiting[sibling.start]
        left, right = (piece, sibling) if piece.start < sibling.start else (sibling, piece)
        piece = Piece(left.start, right.stop, left.moments.merged(right.moments))
        width *= 2
    waiting[piece.start] = piece
