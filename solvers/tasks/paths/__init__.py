"""Perfect-foresight paths: the machinery behind transitions and aggregate shocks."""
