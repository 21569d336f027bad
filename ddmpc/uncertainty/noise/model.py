"""How a user describes the noise."""

from __future__ import annotations

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_finite, as_psd, as_std
from ddmpc.data import SignalMatrix, Window
from ddmpc.errors import SettingError
from ddmpc.uncertainty.noise.columns import (
    ColumnNoise,
    FullNoise,
    StationaryNoise,
    lagged_covariance,
)
from ddmpc.uncertainty.noise.window import WindowNoise

_NEGLIGIBLE = 1e-16  # a correlation that is lost in rounding


class NoiseModel:
    """Zero-mean Gaussian output noise, as in (8) of the paper, for a predictor's `noise=`.

    Give exactly one of `std`, `covariance`, `autocovariance` and `full`. Separate experiments
    have independent noise, and the noise online is independent of the log's.

    Args:
        std: The standard deviation, a scalar or one per output.
        covariance: The covariance between the outputs at one time, (outputs, outputs).
        pole: Colours `std` or `covariance`: samples τ apart have the correlation pole^τ.
        autocovariance: R(τ) = E[w(t + τ) w(t)ᵀ] for τ = 0, 1, ..., and zero beyond. Shaped
            (lags,), (lags, outputs) for independent outputs, or (lags, outputs, outputs).
        full: Any covariance. For the log it is Σ_Y, ordered by column of the signal matrix, then
            time, then output. Online it is Σ_yini, and the noise after y_past is taken to be
            white and as strong as on its last sample; or it covers past + horizon samples.
        online: The noise while predicting, if it is not the same as in the log.
        overlap: Allow for the noise that columns of the signal matrix share. False treats them as
            independent, as `noise_std` does, which is cheaper in the fit and in a controller.

    Example:
        NoiseModel(std=0.1, pole=0.7, online=NoiseModel(std=0.02))
    """

    def __init__(
        self,
        std: ArrayLike | None = None,
        *,
        covariance: ArrayLike | None = None,
        pole: float = 0.0,
        autocovariance: ArrayLike | None = None,
        full: ArrayLike | None = None,
        online: NoiseModel | None = None,
        overlap: bool = True,
    ) -> None:
        forms = {
            "std": std,
            "covariance": covariance,
            "autocovariance": autocovariance,
            "full": full,
        }
        given = [name for name, value in forms.items() if value is not None]
        if len(given) != 1:
            raise SettingError(
                f"A NoiseModel takes exactly one of {', '.join(forms)}, "
                f"but got {' and '.join(given) or 'none'}."
            )
        self._form = form = given[0]
        if not isinstance(pole, Real) or not abs(float(pole)) < 1:
            raise SettingError(
                f"pole must be one number strictly between -1 and 1, not {pole!r}. For a colour "
                "that differs between outputs, give autocovariance."
            )
        if pole and form not in ("std", "covariance"):
            raise SettingError(f"pole colours std or covariance; {form} has its own colour.")
        if online is not None and (not isinstance(online, NoiseModel) or online._online):
            raise SettingError(
                "online must be a NoiseModel with no online of its own, like NoiseModel(std=0.1) "
                "or NoiseModel(full=Σ_yini)."
            )
        self._values: Array = _checked(form, as_finite(forms[form], form))
        self._pole: float = float(pole)
        self._online: NoiseModel | None = online
        self._overlap: bool = bool(overlap)

    @property
    def arguments(self) -> dict[str, object]:
        """The keyword arguments that make this model."""
        values = {self._form: self._values.copy()}
        return {**values, "pole": self._pole, "online": self._online, "overlap": self._overlap}

    @property
    def coloured(self) -> bool:
        """Whether this is stationary noise whose samples are correlated in time."""
        return bool(self._pole or (self._form == "autocovariance" and self._values[1:].any()))

    def __repr__(self) -> str:
        values = self._values
        parts = [f"{self._form}={values.tolist() if values.size <= 9 else f'<{values.shape}>'}"]
        parts += [f"pole={self._pole:g}"] * bool(self._pole)
        parts += [f"online={self._online}"] * bool(self._online)
        parts += ["overlap=False"] * (not self._overlap)
        return f"NoiseModel({', '.join(parts)})"

    def online_std(self, outputs: int) -> Array:
        """The standard deviation of the noise on each output's newest reading."""
        noise = self._online or self
        if noise._form == "full":
            return np.sqrt(np.resize(np.diag(noise._values)[-outputs:], outputs))
        return np.sqrt(np.diag(noise._lags(outputs, 1)[0]))

    def on(self, matrix: SignalMatrix, floor: Array) -> tuple[WindowNoise, ColumnNoise | None]:
        """The noise on one window, and how columns share it: None if Σ_g = ‖g‖²·S."""
        window = matrix.window
        columns: ColumnNoise
        if self._form != "full":
            reach = max(map(len, matrix.data.spans)) if self._overlap else window.length
            columns = StationaryNoise(matrix, self._lags(window.n_outputs, reach), floor)
        elif self._online is None:
            raise SettingError(
                "A full Σ_Y says nothing about y_past. Add online=NoiseModel(full=Σ_yini), or "
                "online=NoiseModel(std=...)."
            )
        else:
            columns = FullNoise(matrix, self._values, floor)
        online = (self._online or self)._over(window) + np.diag(np.tile(floor, window.length) ** 2)
        shared = self._overlap and not columns.independent
        return WindowNoise(window, columns.single, online), columns if shared else None

    def _over(self, window: Window) -> Array:
        """The covariance of the noise on y_past and on the measurements that follow."""
        outputs, values = window.n_outputs, self._values
        if self._form != "full":
            return lagged_covariance(self._lags(outputs, window.length), window.length)
        past, size = outputs * window.past, outputs * window.length
        if len(values) == size:
            return values
        if len(values) != past:
            raise SettingError(
                f"The online full covariance must be {past}x{past} (outputs x past), or "
                f"{size}x{size} to cover the horizon too, but has shape {values.shape}."
            )
        joint = lagged_covariance(values[None, -outputs:, -outputs:], window.length)
        joint[:past, :past] = values
        return joint

    def _lags(self, outputs: int, most: int) -> Array:
        """R(0), R(1), ... up to `most` lags, shaped (lags, outputs, outputs)."""
        values = self._values
        if self._form == "autocovariance":
            if values.ndim > 1 and values.shape[1] != outputs:
                raise SettingError(
                    f"autocovariance has shape {values.shape}, which is for {values.shape[1]} "
                    f"output(s), but the data have {outputs}. Lags go along the first axis."
                )
            return _as_blocks(values[:most], outputs)
        variance = as_std(values, outputs, "std") ** 2 if self._form == "std" else values
        lags = 1 + int(np.log(_NEGLIGIBLE) / np.log(abs(self._pole))) if self._pole else 1
        decay = self._pole ** np.arange(min(lags, most))
        return decay[:, None, None] * as_psd(variance, outputs, self._form)


def _checked(form: str, values: Array) -> Array:
    """Check all that can be checked without knowing the data."""
    if not values.size:
        raise SettingError(f"{form} is empty.")
    size = len(np.atleast_1d(values))
    if form == "std":
        as_std(values, size, form)
    elif form == "covariance":
        as_psd(values, size, form)
    elif form == "autocovariance":
        _check_spectrum(values)
    elif values.shape == (size, size):
        return as_psd(values, size, form)
    else:
        raise SettingError(f"full must be a square matrix, but has shape {values.shape}.")
    return values


def _as_blocks(lags: Array, outputs: int) -> Array:
    return lags if lags.ndim == 3 else lags.reshape(len(lags), -1, 1) * np.eye(outputs)


def _check_spectrum(values: Array) -> None:
    """A sequence is an autocovariance if its spectrum is positive semidefinite throughout."""
    if not 1 <= values.ndim <= 3 or values.shape[1:2] != values.shape[1:][-1:]:
        raise SettingError(
            "autocovariance must be shaped (lags,), (lags, outputs) or (lags, outputs, outputs), "
            f"but has shape {values.shape}."
        )
    lags = _as_blocks(values, values.shape[1] if values.ndim > 1 else 1)
    std = np.sqrt(np.abs(np.diag(as_psd(lags[0], lags.shape[1], "autocovariance[0]"))))
    std[std == 0] = std.max() or 1.0
    lags = lags / np.outer(std, std)
    half = np.fft.rfft(lags, 64 * len(lags), axis=0)
    least = np.linalg.eigvalsh(half + half.conj().swapaxes(1, 2) - lags[0]).min()
    if least < -1e-9:
        raise SettingError(
            f"autocovariance is not positive semidefinite: its spectrum falls to {least:.3g} "
            "times the variance. If it was cut short or estimated, give more lags, or taper it: "
            "multiply lag τ by 1 − τ/lags."
        )
