"""Sockets, keys and the wire format."""
