"""From a slot's samples to its channel: by the fitted paths, or by the Wiener filter."""
