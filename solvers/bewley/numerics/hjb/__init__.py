"""The HJB equation, and each kind of problem's best response."""
