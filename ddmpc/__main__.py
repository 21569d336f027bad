"""Lets `python -m ddmpc` stand in for the `ddmpc` command."""

from ddmpc.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
