"""The two ends of an uplink: from raw OFDM to each user's tones, and on to places and beams."""
