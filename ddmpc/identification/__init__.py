"""System identification: from a log to a parametric model.

| module | job |
|---|---|
| `state_space` | `StateSpace`, the one state-space type |
| `arx` | a regularised high-order ARX model |
| `pbsid` | its reduction to a few states, which starts the prediction-error fit |
| `prediction_error` | the prediction-error method, consistent under feedback |
| `n4sid` | open-loop subspace identification, for the `IdentifiedMPC` baseline |
| `kalman` | the Kalman filter of a `StateSpace` |
| `feedback` | the test for feedback, which also tells it from feedthrough |
| `control_law` | how well a linear or a PID law explains the inputs |
| `lags` | a log beside its own past, and regressions on that for statistical tests |
| `autoregression` | the least-squares ARX model, its step response and the rise time |
| `noise_level` | the level of white noise on each output |
| `frame`, `record` | the log in standardised units, as windows and as time series |
"""
