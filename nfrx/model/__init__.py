"""The signal model: geometry, scenes, combiners, whitening and calibration."""
