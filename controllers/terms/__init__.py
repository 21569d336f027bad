"""Costs and limits, each a small object that gives its own rows of the problem."""
