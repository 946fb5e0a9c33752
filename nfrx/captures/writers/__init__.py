"""Files that nfrx writes as it runs."""
