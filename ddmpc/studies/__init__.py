"""Monte Carlo studies behind the commands: the demo, the paper's tables and the benchmark."""
