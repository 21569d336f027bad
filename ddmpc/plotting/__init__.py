"""Figures. The modules here import matplotlib, so they are loaded only when a plot is drawn."""
