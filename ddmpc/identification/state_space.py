"""The state-space model that every identification method returns."""

from dataclasses import dataclass

from ddmpc.arguments import Array


@dataclass(frozen=True)
class StateSpace:
    """A linear, time-invariant model in discrete time, about an operating point.

        x_k+1 = A x_k + B u_k + a + w_k
        y_k   = C x_k + D u_k + c + v_k

    Attributes:
        offset: The constants (a, c), stacked.
        noise: The joint covariance of the white noises (w, v). In innovation form w = Kv.
        state_covariance: The covariance of a state about which nothing is known, such as that of
            the state over the log. It gives each state its scale.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    offset: Array
    noise: Array
    state_covariance: Array
