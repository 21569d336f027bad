"""Tests on a log that need no predictor. Fitting and `diagnose` share them.

| module | job |
|---|---|
| `findings` | one line of a diagnosis, and the wording of rows, names and times |
| `residuals` | an ARX model that damage does not bend, and its one-step errors |
| `spikes` | placeholders, spikes and a bad last sample |
| `historian` | outputs that are held, interpolated or frozen |
| `excitation` | inputs whose variety is only noise |
| `repair` | the log without its damage |
| `fit_warnings` | what a predictor warns of when it is fitted |
"""
