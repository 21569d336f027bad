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

    Attributes:
        rows: That of each u_k in the log.
        mask: 1, and 0 where a short segment is padded.
        groups: The segments of each group.
        firsts: The row of the log at which each group starts.
    """

    def __init__(self, data: Trajectory, lead: int) -> None:
        spans = [range(s.start + lead, s.stop - 1) for s in data.spans if len(s) > lead + 4]
        length = min(_LONGEST, sum(map(len, spans)) // GROUPS)
        cuts = (np.linspace(s.start, s.stop, 1 - len(s) // -length).astype(int) for s in spans)
        pieces = np.array([piece for each in cuts for piece in pairwise(each)])
        kept = np.linspace(0, len(pieces) - 1, min(len(pieces), _MOST_ROWS // length))
        starts, stops = pieces[kept.round().astype(int)].T
        rows = starts + np.arange((stops - starts).max())[:, None]
        self._data, self.rows = data, np.minimum(rows, stops - 1)
        self.mask = (rows < stops)[..., None].astype(float)
        self.y, self.count = data.y[self.rows + 1], float(self.mask.sum())
        ends = np.linspace(0, len(starts), GROUPS + 1).astype(int)
        self.groups, self.firsts = [slice(*each) for each in pairwise(ends)], starts[ends[:-1]]

    def inputs(self, delays: np.ndarray) -> Array:
        """The inputs behind these dead times."""
        return self._data.u[self.rows[..., None] - delays, np.arange(len(delays))]
