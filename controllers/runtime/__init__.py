"""A running controller: its named state, the step, learning and saving."""
