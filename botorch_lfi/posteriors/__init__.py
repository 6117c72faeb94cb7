"""Posteriors over the parameters: a model and a prior, joined by a link."""
