"""The helpers with which the engine builds a result's tree."""

from bewley_client.results.tree import Tree, leaves, nest, scalars, warning

__all__ = ["Tree", "leaves", "nest", "scalars", "warning"]
