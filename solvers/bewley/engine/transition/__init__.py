"""Perfect-foresight paths. `task.py` is the way in."""
