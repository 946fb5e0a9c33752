"""The graphs that run by name, installed as nfrx.flowgraphs."""
