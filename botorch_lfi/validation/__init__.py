"""Checks of what users pass, and of the optional packages."""
