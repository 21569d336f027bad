"""The plant as a plan sees it: over the horizon, and along the tail."""
