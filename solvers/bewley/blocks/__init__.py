"""Agents: what each solves at given inputs, and beside it, what is reported of it.

A model writes an `Agent` (`agent.py`) and a `Report` (`report.py`), and `registry.py` finds both by a spec's class. The
engine sees them as a `Block` (`block.py`). `grid_advice.py` is what the choice of a grid asks of a report.
"""
