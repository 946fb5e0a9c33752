"""Faults that show in a capture's samples, whatever the array."""
