"""Running a checked graph: processes, groups of blocks, and the edges between them."""
