"""What fits share, and the contract that an estimator keeps."""
