"""One Kalman filter for the state and the load, with start-up, missing readings and outliers."""
