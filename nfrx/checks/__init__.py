"""Checks on a fit, its data and its set-up. Each says what is amiss, and what would settle it."""
