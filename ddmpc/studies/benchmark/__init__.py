"""Our controllers against tuned rivals, on the benchmark plants."""
