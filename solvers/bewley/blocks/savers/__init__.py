"""Households who save in one asset, with any mix of blocks."""
