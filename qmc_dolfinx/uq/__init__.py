"""Uncertainty quantification that knows no equation: estimators, sampling and posteriors."""
