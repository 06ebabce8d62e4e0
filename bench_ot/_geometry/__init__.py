"""Costs: the public fronts, the geometries behind them, and the operators that sweep those."""
