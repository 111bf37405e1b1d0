"""Economies to first order: agents' Jacobians, the bounded path, and what is reported of it.

`economy.py` joins the equations' slopes to each reduced agent (`agents.py`) in one linear system
(`state_space.py`), and `determinacy.py` tests that it has one bounded path. `fake_news.py` turns a reduced agent into
sequence-space Jacobians. Transitions use all of these. `aggregate_shocks.py` and `jacobians.py` are the tasks of those
names.
"""
