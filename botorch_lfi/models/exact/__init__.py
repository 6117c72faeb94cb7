"""The exact GP of one output: the model of a log-likelihood, and of a discrepancy."""
