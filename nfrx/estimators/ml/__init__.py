"""The maximum-likelihood estimators, and what carries them from slot to slot."""
