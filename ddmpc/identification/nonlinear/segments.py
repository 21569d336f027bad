"""The log, cut into segments that are simulated side by side."""

from itertools import pairwise

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory

GROUPS = 10  # of neighbouring segments, each held out in turn
_LONGEST = 128  # samples; over more, the error of a poor start has false minima
_MOST_ROWS = 10_000  # fix a hundred parameters to a tenth of the noise; more only take longer


class Segments:
    """Each pairs u_k with y_k+1. Arrays are shaped (time, segment, channel).

    Args:
        data: In standardised units.
        lead: Rows at the start of each experiment that only supply delayed inputs.
        longest: The most samples in a segment.

    Attributes:
        rows: That of each u_k in the log.
        mask: 1, and 0 where a short segment is padded.
        groups: The segments of each group.
        firsts: The row of the log at which each group starts.
        are_long: Whether they are as long as a log allows.
    """

    def __init__(self, data: Trajectory, lead: int, longest: int = _LONGEST) -> None:
        spans = [range(s.start + lead, s.stop - 1) for s in data.spans if len(s) > lead + 4]
        length = min(_LONGEST, sum(map(len, spans)) // GROUPS)
        pieces = _cut([(s.start, s.stop) for s in spans], length)
        kept = np.linspace(0, len(pieces) - 1, min(len(pieces), _MOST_ROWS // length))
        starts, stops = _cut(pieces[kept.round().astype(int)].tolist(), longest).T
        self._lead, self.are_long = lead, longest >= _LONGEST
        rows = starts + np.arange((stops - starts).max())[:, None]
        self._data, self.rows = data, np.minimum(rows, stops - 1)
        self.mask = (rows < stops)[..., None].astype(float)
        self.y, self.count = data.y[self.rows + 1], float(self.mask.sum())
        ends = np.linspace(0, len(starts), GROUPS + 1).astype(int)
        self.groups, self.firsts = [slice(*each) for each in pairwise(ends)], starts[ends[:-1]]

    def inputs(self, delays: np.ndarray) -> Array:
        """The inputs behind these dead times."""
        return self._data.u[self.rows[..., None] - delays, np.arange(len(delays))]

    def joined(self) -> "Segments":
        """The same rows in segments of full length, each starting where one of these does."""
        return Segments(self._data, self._lead)


def _cut(spans: list[tuple[int, int]], longest: int) -> np.ndarray:
    """The (start, stop) of each piece, when these spans are cut evenly into as few as will do."""
    cuts = (np.linspace(a, b, 1 - (b - a) // -longest).astype(int) for a, b in spans)
    return np.array([piece for each in cuts for piece in pairwise(each)])
