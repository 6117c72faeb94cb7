"""Methods: from what a simulator returns to a model, an acquisition and a posterior."""
