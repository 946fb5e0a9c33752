"""The compiled inner loops of clkl-ml, of pilot-ml and of the reconstruction."""
