"""Calls of the simulator: in this process, in local workers, or on an executor."""
