"""Each model in one place: the blocks and equations that it compiles to, and the names of its results."""
