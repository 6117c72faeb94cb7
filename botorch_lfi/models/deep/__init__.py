"""The latent-variable deep GP: its layers, its bound, its training and its predictions."""
