"""Arrays in, figures out. These modules import matplotlib, so load them only to draw."""
