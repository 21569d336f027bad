"""Whether all is well: the review of a design, and the faults of a running loop."""
