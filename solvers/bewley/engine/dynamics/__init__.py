"""An economy away from its steady state: what its transitions and its first order share."""
