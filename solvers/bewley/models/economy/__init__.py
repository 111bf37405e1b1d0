"""The model `economy`: agents at given prices, and the user's own equations around them."""
