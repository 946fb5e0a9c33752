"""The compiled inner loops of clkl-ml."""
