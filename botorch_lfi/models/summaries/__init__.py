"""The multi-output GP of the summaries: transforms, covariances, fit and predictions."""
