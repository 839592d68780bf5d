"""Signs that X has an atom on a jump of f.

Inner noise then scatters the atom's scenarios to both sides at every K, so the levels converge
to the wrong number. Their means do not show it, but their variances stop falling.
"""

from dataclasses import dataclass

import numpy as np

from nested_dask._calibration.error.level_statistics import LevelStatistics, Term
from nested_dask._types import Floats, Ints

_ENOUGH_HITS = 40
_FEW_HITS = 8
_FLAT = 0.8  # Over two rungs. The variance of an indicator's differences should halve.


@dataclass(frozen=True)
class Atoms:
    """For each entry, the bias that an atom may leave, and the finest rung that shows it.

    Where too few hits neither show an atom nor rule one out, ``unchecked`` is the bias that one
    would leave. More scenarios at the ladder's pilot rung will tell.
    """

    bias: Floats
    rung: Ints
    unchecked: Floats


def atom_bias(differences: Term, rung: int) -> Floats:
    """Return the bias of an atom that would make up all of a rung's variance."""
    # An atom of mass m under a jump J gives a variance of m J^2 / 8 and a bias of m J / 2.
    bias: Floats = 2 * np.sqrt(differences.variance / np.maximum(differences.kurtosis, 1.0))[rung]
    return bias


def find_atoms(evidence: LevelStatistics) -> Atoms:
    term, ladder = evidence.differences, evidence.ladder
    entries = term.mean.shape[1]
    bias, at = np.zeros(entries), np.zeros(entries, dtype=np.int64)
    unchecked, ruled_out = np.zeros(entries), np.zeros(entries, dtype=bool)
    for rung in range(max(ladder.pilot, 3), evidence.finest + 1):
        suspected, coarse = bias > 0, rung - 2
        # The hits to expect if the variance has not fallen, since a fall leaves few to count.
        hits = term.hits[coarse] * min(term.count[rung] / max(term.count[coarse], 1.0), 1.0)
        latest = term.count[rung] / np.maximum(term.kurtosis[at, np.arange(entries)], 1.0)
        known = np.where(suspected, latest, np.minimum(hits, term.hits[rung])) >= _ENOUGH_HITS
        # Suspicion needs clear evidence to start, and then clear evidence to end.
        doubt = np.where(suspected, -0.1, 2.5 / np.sqrt(np.maximum(hits, 1.0)))
        flat = term.variance[rung] > term.variance[coarse] * (_FLAT + doubt)
        size = atom_bias(term, rung)
        bias = np.where(known, flat * size, bias)
        at = np.where(known & flat, rung, at)
        most = term.variance[rung] + term.variance[coarse] * 3 / np.sqrt(np.maximum(hits, 1.0))
        ruled_out |= most < 0.95 * term.variance[coarse]
        if rung == ladder.pilot:
            unchecked = np.where(term.hits[rung] >= _FEW_HITS, size, 0.0)
    return Atoms(bias, at, np.where(ruled_out | (bias > 0), 0.0, unchecked))
