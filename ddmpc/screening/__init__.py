"""Tests on a log that need no predictor. The fit, `diagnose` and the review share them.

| module | job |
|---|---|
| `analysis` | all that is known of a log, worked out once |
| `wording` | rows, names and times in words |
| `residuals` | an ARX model that damage does not bend, and its one-step errors |
| `spikes` | placeholders, spikes and a bad last sample |
| `historian` | outputs that are held, interpolated or frozen |
| `excitation` | inputs whose variety is only noise |
| `repair` | the log without its damage |
| `fit_warnings` | the fits that are refused, and what a review repeats of a log |
"""

from ddmpc.screening.analysis import analyse, unscreened

__all__ = ["analyse", "unscreened"]
