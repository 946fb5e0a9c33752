"""What every estimator shares: its interface, and the checks on its input."""
