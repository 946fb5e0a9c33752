"""Arrays as NumPy, MATLAB and HDF5 files hold them."""
