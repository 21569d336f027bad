"""How a window of data is laid out as a vector."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddmpc.arguments import Array, as_signal


@dataclass(frozen=True)
class Window:
    """The layout (1, u_past, u, y_past, y) of one window, each part flattened time first.

    All but the last part is the *query* z, from which the future outputs y are predicted. Its
    leading 1 carries the operating point. `past` is the paper's L₀ and `horizon` its L'.
    These are the row blocks U_p, U_f, Y_p and Y_f of (5).
    """

    past: int
    horizon: int
    n_inputs: int
    n_outputs: int

    @property
    def length(self) -> int:
        """Samples in a window, L."""
        return self.past + self.horizon

    @property
    def inputs(self) -> slice:
        """Where the past and future inputs lie."""
        return slice(1, 1 + self.n_inputs * self.length)

    @property
    def future_inputs(self) -> slice:
        """Where the future inputs lie."""
        return slice(1 + self.n_inputs * self.past, self.inputs.stop)

    @property
    def past_outputs(self) -> slice:
        """Where the past outputs lie."""
        return slice(self.inputs.stop, self.inputs.stop + self.n_outputs * self.past)

    @property
    def past_samples(self) -> NDArray[np.intp]:
        """Where the past lies: one row (u_k, y_k) for each sample, oldest first."""
        entries = np.arange(self.query_size)
        parts = entries[1 : self.future_inputs.start], entries[self.past_outputs]
        return np.hstack([part.reshape(self.past, -1) for part in parts])

    @property
    def query_size(self) -> int:
        """Length of z."""
        return self.past_outputs.stop

    @property
    def size(self) -> int:
        """Length of the whole vector."""
        return self.query_size + self.n_outputs * self.horizon

    def query(self, u_past: ArrayLike, y_past: ArrayLike, u: ArrayLike) -> Array:
        """Check the three signals and stack them into z."""
        return np.concatenate(
            [
                [1.0],
                as_signal(u_past, "u_past", (self.past, self.n_inputs)).ravel(),
                as_signal(u, "u", (self.horizon, self.n_inputs)).ravel(),
                as_signal(y_past, "y_past", (self.past, self.n_outputs)).ravel(),
            ]
        )
