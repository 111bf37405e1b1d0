"""Nodes, values on them, and limits as they grow dense."""
