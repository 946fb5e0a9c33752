"""Describing a graph, and checking it before anything starts."""
