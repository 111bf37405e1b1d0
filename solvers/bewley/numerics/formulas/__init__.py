"""Users' formulas: parsed, evaluated and compiled."""
