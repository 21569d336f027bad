"""System identification: from a log to one model of the plant, and tests on that log.

| module | job |
|---|---|
| `fit` | the fit: the mean of the members, and their spread |
| `plant` | its result, `Plant` |
| `samples`, `known` | what it starts from: the standardised log, and what the user knows |
| `candidates` | which members are fitted, and their weights |
| `process_model`, `process_search`, `process_member`, `polynomials` | the low-order members |
| `joint` | the members of several outputs, from the next three |
| `arx` | a regularised high-order ARX model |
| `pbsid` | its reduction to a few states, which starts the prediction-error fit |
| `prediction_error` | the prediction-error method, consistent under feedback |
| `one_step`, `reduction` | a member as a filter; their average, with no more states than it needs |
| `curvature`, `feedthrough` | the tests for nonlinearity, and for an effect within the row |
| `state_space` | `StateSpace`, the model with process and sensor noise |
| `n4sid` | open-loop subspace identification, for the `IdentifiedMPC` baseline |
| `kalman` | the Kalman filter of a `StateSpace` |
| `feedback` | the test for feedback, which also tells it from feedthrough |
| `control_law` | how well a linear or a PID law explains the inputs |
| `on_off` | whether an output switches an input, as a thermostat does |
| `lags` | a log beside its own past, and regressions on that for statistical tests |
| `autoregression` | the least-squares ARX model, its step response and the rise time |
| `noise_level` | the level of white noise on each output |
| `frame`, `record` | the log in standardised units, as windows and as time series |
"""
