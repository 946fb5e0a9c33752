"""Samples from a socket: nfrx's own frames, and GNU Radio's."""
