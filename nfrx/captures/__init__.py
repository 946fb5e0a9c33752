"""Captures: one reader a format, the live receivers, and the recorder."""
