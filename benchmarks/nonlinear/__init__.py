"""The nonlinear predictor in closed loop, beside the linear default and MPC on the true model."""
