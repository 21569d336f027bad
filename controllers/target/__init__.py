"""The steady-state target: the best steady state that the limits and their margins allow."""
