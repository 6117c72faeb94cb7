"""Acquisition functions: one look-ahead, and a few lines for each rule."""
