"""The compiled inner loops of clkl-ml and of the reconstruction."""
