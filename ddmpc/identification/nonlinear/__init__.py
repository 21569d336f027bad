"""A linear state-space model with a small smooth residual, in standardised units.

| module | job |
|---|---|
| `network` | the model, its derivatives and its extended Kalman filter |
| `segments` | the log, cut into segments that are simulated side by side |
| `fit` | the least simulation error, for one order and dead time |
| `start` | the linear model that a fit starts from |
| `search` | the order, the dead time and the ridge that do best on held-out segments |
| `regression` | another start, for a plant that no linear model resembles |
| `measured` | the fit from that start, on short segments, with the outputs as the state |
| `noise` | the range of the log, and the noise for the filter |
"""
