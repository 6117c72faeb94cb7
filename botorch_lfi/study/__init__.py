"""The loop: its journal on disk, the running of simulators, and the choice of points."""
