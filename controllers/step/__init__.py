"""The controller's step, written once: Python runs this source, and `export_c` translates it.

    reading ─▶ estimate ─▶ margins ─▶ target ─▶ plan ─▶ input
                  └──────────▶ monitor ◀─────────┘

`advance` calls those five in turn. All functions here are pure, and keep to the subset of Python
that docs/architecture.md lists. Only `primitives` and `nonlinear` are ordinary numpy.
"""
