"""Views of a run, in a terminal or a browser."""
