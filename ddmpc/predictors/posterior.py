"""Algorithm 1 on the signal matrix that the fitted plant expects.

Draw a model from the fit, a first state, usual inputs and noise, and keep the window that results.
With ever more such columns the slack δ of (32) vanishes, and Y_f·g tends to the regression of the
future outputs on the query. That limit needs only the windows' second moments, which are known.

Over a window w, the mean model's one-step filter leaves the errors

    Φw = Oξ + e + ε

from the unknown first state ξ, the noise, and the doubt. Φ is block Toeplitz and causal, and is
bounded even for an unstable plant. With T the covariance of the right side, the future errors are
expected to be T_fp·T_pp⁻¹ times the past ones, and the future outputs are solved for from there.
"""

import numpy as np
from scipy.linalg import block_diag, solve_triangular, toeplitz

from ddmpc.arguments import Array
from ddmpc.data import Window
from ddmpc.identification.plant import OVERCONFIDENCE, TEST_STEPS, Plant
from ddmpc.identification.record import accumulate, observability
from ddmpc.linalg import psd_root, triangular

# Usual inputs: they move as far as in the log, forget in ten samples, and are off its mean.
_INPUT_POLE, _INPUT_VARIANCE, _OFFSET_VARIANCE = np.exp(-0.1), 0.5, 0.3
_OFFSET_MEMORY = 50  # samples, for which an error of the model lasts that held-out rows show
_ROUGH = 0.1  # the share of the doubt's error that is taken to be white
_WIDENING = 4.0  # of the variance of ξ, since control takes a plant beyond the states of its log


class Expectation:
    """What the fit expects of any window, in its standardised units.

    Attributes:
        first_state: A root of the covariance of ξ.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant, model, (states, _, steps) = plant, plant.model, plant.step_test
        # A usual input is a sum of these decaying pulses, with white sizes.
        pulses = toeplitz(
            np.diff(_INPUT_POLE ** np.arange(TEST_STEPS), prepend=0), np.zeros(TEST_STEPS)
        )
        pulses *= np.sqrt(_INPUT_VARIANCE * (1 - _INPUT_POLE**2))
        driven = np.tensordot(pulses, states, 1).swapaxes(1, 2).reshape(-1, len(model.A))
        held = np.sqrt(_OFFSET_VARIANCE) * states[-1].T
        rows = [psd_root(plant.state_covariance), driven, held]
        self.first_state = np.sqrt(_WIDENING) * triangular(np.vstack(rows)).T

        spectra = np.fft.rfft(np.tensordot(pulses, steps, (1, 1)), 2 * TEST_STEPS, axis=0)
        varying = np.fft.irfft(np.sum(np.abs(spectra) ** 2, axis=(1, 3)), axis=0)[:TEST_STEPS]
        steady = _OFFSET_VARIANCE * np.sum(steps[:, -1] ** 2, axis=(0, 2))
        # Where such inputs would take the outputs far beyond the log's, usual ones are smaller.
        outputs = np.tensordot(pulses, plant.step_test.signals[:, plant.n_inputs :], 1)
        share = 1 / max(np.sum(outputs**2, axis=(0, 2)).max(), 1)
        fading = np.exp(-np.arange(TEST_STEPS + 1) / _OFFSET_MEMORY)[:, None]
        self._doubt = share * (np.vstack([varying, 0 * steady]) + steady)
        self._doubt += fading * plant.offset_doubt**2

    def doubt(self, lags: np.ndarray) -> Array:
        """The autocovariance of each output's ε at these lags, shaped (*lags.shape, outputs)."""
        return self._doubt[np.minimum(np.abs(lags), TEST_STEPS)]


class WindowPosterior:
    """The prediction from one window, in the fit's standardised units.

    Attributes:
        gain: The map from the query to the prediction.
        to_error: The map from Oξ + e + ε to the error of the prediction.
        transient: The covariance of the part of that error that is due to ξ.
    """

    def __init__(self, expectation: Expectation, window: Window) -> None:
        self.plant, self.window, self._expectation = expectation.plant, window, expectation
        plant, model, length, p = self.plant, self.plant.model, window.length, window.n_outputs
        self._split = split = window.past * p
        self._seen = observability(model.C, model.transition, length)
        self._memory = self._seen.reshape(length * p, -1) @ expectation.first_state
        times = np.arange(length)
        roots = np.zeros((length, p, p, length))
        for output, covariance in enumerate(expectation.doubt(times[:, None] - times).T):
            roots[:, output, output] = psd_root(covariance).T
        self._doubt_root = roots.reshape(length * p, -1)
        noise = np.kron(np.eye(length), plant.noise_root)
        self._root = root = triangular(np.hstack([self._memory, noise, self._doubt_root]).T).T
        ahead = solve_triangular(
            root[:split, :split], root[split:, :split].T, trans="T", lower=True
        )

        self._equations = equations = self._filter_equations()
        self._future = equations[split:, window.query_size :]
        self.to_error = self._solved(np.hstack([-ahead.T, np.eye(len(root) - split)]))
        self.gain = -self.to_error @ equations[:, : window.query_size]
        self.transient = _square(self.to_error @ self._memory)

    def covariance(self, innovations: Array) -> Array:
        """That of the error in the measured outputs, if the mean model is right.

        Args:
            innovations: The covariance of a horizon's worth of e.
        """
        past, future = np.hsplit(self.to_error, [self._split])
        noise = past.reshape(len(past), self.window.past, -1) @ self.plant.noise_root
        return self.transient + _square(noise.reshape(past.shape)) + future @ innovations @ future.T

    def parameter_error(self) -> tuple[Array, Array]:
        """(C, R) such that ‖Rz‖²·C stands for the covariance that the doubt gives the error.

        C is that covariance under usual inputs. For any query z the two agree on average over the
        predicted outputs.
        """
        plant, length, m = self.plant, self.window.length, self.window.n_inputs
        usual = _square(self.to_error @ self._doubt_root)
        # Usual inputs are smooth. Others make errors in the directions that those leave out.
        usual = (1 - _ROUGH) * usual + np.diag(_ROUGH * np.diag(usual) + 1e-32)
        weighted = self.to_error / np.sqrt(np.diag(usual) * len(usual))[:, None]

        # The window's inputs are a sum of steps, the first of which came long before it.
        steps, times = plant.step_test.errors, np.arange(length)
        lags = np.minimum(times[:, None] - times, TEST_STEPS - 1)
        lags[:, 0], rows = TEST_STEPS - 1, []
        for response in steps:
            blocks = response[np.maximum(lags, 0)] * (lags >= 0)[..., None, None]
            blocks = -np.diff(blocks, axis=1, append=0).swapaxes(1, 2).reshape(-1, length * m)
            rows.append(weighted @ blocks)
        offset = np.linalg.norm(weighted @ np.tile(plant.offset_doubt, length))
        root = block_diag(offset, triangular(np.vstack(rows)))
        # What earlier inputs leave of the error is unknown, so it counts as usual.
        moments = _INPUT_VARIANCE * toeplitz(_INPUT_POLE**times) + _OFFSET_VARIANCE
        seen = np.vdot(root @ block_diag(1.0, np.kron(moments, np.eye(m))), root)
        unseen = np.sqrt(max(1 - seen, 0)) * np.eye(1, self.window.query_size)
        return OVERCONFIDENCE * usual, np.vstack([root @ self._test_inputs(), unseen])

    def _test_inputs(self) -> Array:
        """The map from the query to 1 and the window's inputs v, as in `Plant.step_test`."""
        model, window, feedback = self.plant.model, self.window, self.plant.feedback
        query = np.eye(window.query_size)
        one, u = query[:1], query[window.inputs].reshape(window.length, window.n_inputs, -1)
        if feedback.any():
            y = np.split(np.vstack([query[window.past_outputs], self.gain]), window.length)
            x = self._first_state(self._equations[: self._split, : len(query)])[0]
            u, inputs = u.copy(), u
            for v, u_k, y_k in zip(u, inputs, y, strict=True):
                v += feedback @ x
                x = model.transition @ x + model.drive @ np.vstack([one, u_k, y_k])
        return np.vstack([one, *u])

    def _first_state(self, errors: Array) -> tuple[Array, Array]:
        """The expected ξ, given the filter's past errors; and T_pp⁻¹ times those."""
        root = self._root[: self._split, : self._split]
        whitened = solve_triangular(root, errors, lower=True)
        weights = solve_triangular(root, whitened, lower=True, trans="T")
        return self._expectation.first_state @ (self._memory[: self._split].T @ weights), weights

    def simulate(self, u: Array, y_past: Array) -> Array:
        """The expected outputs after `y_past`, for the inputs `u` of those rows and any more."""
        model, window, split = self.plant.model, self.window, self._split
        past, n = window.past, len(model.A)
        query = np.zeros(window.size)
        query[: 1 + u[:past].size] = np.r_[1, u[:past].ravel()]
        query[window.past_outputs] = y_past.ravel()
        errors = self._equations[:split] @ query
        first, weights = self._first_state(errors)
        lags = np.arange(min(len(u), past + TEST_STEPS))[past:, None] - np.arange(past)
        coming = np.einsum("kjp,jp->kp", self._expectation.doubt(lags), weights.reshape(past, -1))
        e = np.vstack([errors.reshape(past, -1) - self._seen[:past] @ first, coming])
        e = np.pad(e, ((0, len(u) - len(e)), (0, 0)), mode="edge")
        pushes = np.vstack([first, model.offset[:n] + u @ model.B.T + e @ model.K.T])
        states = accumulate(pushes, model.A.T)[:-1]
        return (model.offset[n:] + states @ model.C.T + u @ model.D.T + e)[past:]

    def _solved(self, errors: Array) -> Array:
        """The future outputs that go with these future errors of the filter."""
        return solve_triangular(self._future, errors, lower=True, unit_diagonal=True)

    def _filter_equations(self) -> Array:
        """Φ, with its columns laid out as a `Window`."""
        model, window, times = self.plant.model, self.window, np.arange(self.window.length)
        now = np.column_stack([model.offset[len(model.A) :], model.D, -np.eye(window.n_outputs)])
        pulses = -np.concatenate([now[None], self._seen[:-1] @ model.drive, 0 * now[None]])
        blocks = pulses[np.maximum(times[:, None] - times, -1)].swapaxes(1, 2)
        one, u, y = np.split(blocks, [1, 1 + window.n_inputs], axis=3)
        rows = window.length * window.n_outputs
        return np.hstack([part.reshape(rows, -1) for part in (one.sum(axis=2), u, y)])


def _square(root: Array) -> Array:
    return root @ root.T
