"""A controller as C sources, and those sources built and loaded as a controller.

The step is the hand-written c/step/. Only its sizes, constants and arrays are generated.
"""
