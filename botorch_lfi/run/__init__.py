"""Calls of the simulator. Workers import this package, so nothing in it imports torch."""
