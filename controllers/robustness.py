"""How far the plant may differ from its model before the loop swings, and the design for that.

The measure is the disk margin α at the plant's inputs. The loop stays stable if their effect is
multiplied by any (1 + δ/2)/(1 − δ/2) with |δ| < α, which covers errors of gain and phase at once.
With S the sensitivity there, and d the share of the way to instability that the fit's doubt takes,

    α = min over ω of (1 − d)/|S − ½|.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.fft import rfft

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.linear_loop import FOLLOWED, UNSTABLE, Law, LinearLoop
from ddmpc.controllers.model.dynamics import Dynamics

# What a design asks for: the gain margin of process-control practice, or for a nonlinear plant a
# little more than the largest gain in its log; and as much unseen delay as a valve or a bus adds.
GAIN_MARGIN, _BEYOND_THE_LOG, DELAY_MARGIN = 1.8, 1.25, 2
_WIDEST = 3.0  # beyond this gain margin, a little more costs several times the error
# Factors on the noise of the loads that an alert estimator expects. The last leaves it near calm.
QUICKNESS = (1.0, 0.3, 0.1, 0.02, 0.004, 0.0008)
# An unstable plant may allow no such margins. Falling a tenth short is as bad as twice the error.
_SHORTFALL = 7
_MOST_DOUBT = 0.5  # no slower loop mends a gain of unknown sign, which the review reports
_BINS = np.unique(np.geomspace(1, FOLLOWED, 80).astype(int))  # of a spectrum of twice that length


class DiskMargin(float):
    """α, which prints as the errors of gain and of phase that it allows."""

    def __str__(self) -> str:
        least, phase = max(2 - self, 0) / (2 + self), np.degrees(2 * np.arctan(self / 2))
        gains = f"{least:.2f} to {1 / least:.3g} times the gain" if least else "any gain"
        return f"its disk margin of {float(self):.2f} allows {gains}, or {phase:.0f} degrees of lag"


class Robustness:
    """Judges control laws on one model, with the estimator fully alert.

    Args:
        root: Of the weight Q on the outputs.

    Attributes:
        wanted: The disk margin to design for.
    """

    def __init__(
        self, dynamics: Dynamics, estimator: Estimator, chosen: list[int], root: Array
    ) -> None:
        self._dynamics, self._estimator, self._chosen = dynamics, estimator, chosen
        self._root, self._gains = root, dict[float, Array]()
        self._final: dict[int, Array] = {}  # from the first loop; a sluggish one may not get there
        self._plant, largest, self._doubt = None, GAIN_MARGIN, None
        if dynamics.is_filtered and dynamics.fit is not None:
            self._plant = plant = dynamics.fit.plant
            steepest = _BEYOND_THE_LOG * dynamics.fit.curvature.largest_gain
            largest = min(max(largest, steepest), _WIDEST)
            pulses = np.diff(plant.step_test.errors[:, 1:], axis=1, prepend=0)
            self._doubt = _spectrum(pulses.swapaxes(0, 1))
        self.wanted = 2 * (largest - 1) / (largest + 1)

    def loop(self, law: Law, quickness: float) -> LinearLoop:
        """The closed loop under `law`, with the filter's load variance times `quickness`."""
        estimator = self._estimator
        if quickness not in self._gains:
            self._gains[quickness] = estimator.gain(estimator.settled(quickness))
        return LinearLoop(law, estimator, self._gains[quickness], self._chosen, estimator.fit.model)

    def margins(self, loop: LinearLoop) -> tuple[DiskMargin, float]:
        """α of a stable loop, and the peak of |T·(1 − z^−`DELAY_MARGIN`)|.

        Each is the worst of every input by itself and of all together. While that peak is below 1,
        so much further delay leaves the loop stable.
        """
        states = loop.impulse_response(loop.from_inputs).swapaxes(0, 1)
        complementary = -_spectrum(loop.inputs @ states, delay=1)
        each = np.hstack([complementary.diagonal(0, 1, 2), np.linalg.eigvals(complementary)])
        delayed = np.abs(1 - np.exp(-1j * np.pi * DELAY_MARGIN * _BINS / FOLLOWED))
        left = np.maximum(1 - self._doubt_share(loop), 0)
        disk = np.min(left / np.abs(0.5 - each).max(axis=1))
        return DiskMargin(disk), float(np.max(np.abs(each).max(axis=1) * delayed))

    def cost(self, loop: LinearLoop) -> tuple[float, float]:
        """The loop's squared error after steps of references and loads; and its margins' shortfall.

        The second is a factor, and 1 if they are as wanted.
        """
        if loop.spectral_radius >= UNSTABLE:
            return np.inf, np.inf
        dynamics, (disk, delay_peak), errors = self._dynamics, self.margins(loop), list[float]()
        loads = loop.from_inputs * dynamics.input_scale[self._chosen]
        for pulses in (loop.from_reference * dynamics.output_scale, loads):
            steps = np.tensordot(self._root @ loop.outputs, loop.impulse_response(pulses), 1)
            steps = steps.cumsum(axis=1)
            errors.append(np.sum((steps - self._final.setdefault(len(errors), steps[:, -1:])) ** 2))
        shortfall = max(self.wanted / max(disk, 1e-3), delay_peak, 1)
        return float(np.sqrt(np.prod(errors))), shortfall**_SHORTFALL

    def quickness(self, law: Law) -> float:
        """That of `QUICKNESS` which suits this law best."""
        return self._best(QUICKNESS, lambda quickness: self.loop(law, quickness))[1]

    def best_weight(self, weights: Sequence[float], law: Callable[[float], Law]) -> float:
        """The best of these rising move weights.

        They are tried with the quickest estimator, and with the one that suits the first of them.
        """

        def search(quickness: float) -> tuple[float, float]:
            return self._best(weights, lambda weight: self.loop(law(weight), quickness))

        return min(map(search, sorted({QUICKNESS[0], self.quickness(law(weights[0]))})))[1]

    def _best(
        self, values: Sequence[float], loop: Callable[[float], LinearLoop]
    ) -> tuple[float, float]:
        """The least error times shortfall, and its value, where each value gives a slower loop."""
        least, best = np.inf, values[0]
        for value in values:
            error, shortfall = self.cost(loop(value))
            if error * shortfall < least:
                least, best = error * shortfall, value
            if shortfall == 1 or least < error < np.inf:
                break
        return least, best

    def _doubt_share(self, loop: LinearLoop) -> Array:
        """d at each frequency: one standard deviation of |Δ·T|, as in the small-gain theorem.

        Δ maps the inputs to the innovations that a wrong model adds, and T is the closed loop's map
        from the innovations back to the inputs. It is cut off at `_MOST_DOUBT`.
        """
        if self._plant is None or self._doubt is None:
            return np.zeros(len(_BINS))
        v = _spectrum(loop.test_inputs(self._plant, loop.from_innovations(self._plant)))
        around = np.einsum("wrpm,wmp->wrp", self._doubt, v)
        return np.linalg.norm(around, axis=1).max(axis=1).clip(max=_MOST_DOUBT)


def _spectrum(pulses: Array, delay: int = 0) -> Array:
    """That of a response along the first axis, at the frequencies π·`_BINS`/`FOLLOWED`."""
    padded = np.pad(pulses, [(delay, 0)] + [(0, 0)] * (pulses.ndim - 1))
    return rfft(padded, 2 * FOLLOWED, axis=0)[_BINS]
