"""The parts of a prior: its distributions, its search box and its scales."""
