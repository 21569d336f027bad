"""What a controller learns while it runs: the state, loads, sensor faults and its own margins."""
