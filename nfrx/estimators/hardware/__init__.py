"""The maths of flawed hardware: the elements' gains, and the phase shifters' errors."""
