"""The surrogate models, and the cached predictor through which the rest reads them."""
