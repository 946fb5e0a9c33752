"""The paper's six methods. Each takes one look, on a line."""
