"""Each model in one place: the blocks and equations that it compiles to, and the names of its results.

`validation.py` checks a spec, and `compiler.py` makes its system. The agents themselves are in `bewley.blocks`.
"""
