"""The law of measured data about a simulator's exact prediction of them."""
