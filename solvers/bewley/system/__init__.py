"""The `economy` model: agents at given prices, and the user's own equations around them."""
