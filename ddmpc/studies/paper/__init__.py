"""The figures and tables of Yin, Iannelli and Smith, and their extension to Hankel data."""
