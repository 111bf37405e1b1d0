"""Households with a liquid and an illiquid asset."""
