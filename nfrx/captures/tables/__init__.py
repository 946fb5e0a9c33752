"""Tables that users supply: positions, weights, pilots and calibrations."""
