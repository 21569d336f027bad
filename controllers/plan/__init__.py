"""The plan's problem: its signals, costs, limits and margins, and the default weights."""
