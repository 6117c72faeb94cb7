"""Special functions, factorisations and random streams."""
