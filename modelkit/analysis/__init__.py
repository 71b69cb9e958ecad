"""Functions of fits. They know what Results offers, never a particular estimator."""
