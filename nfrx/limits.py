"""The stated limits. Past one, nfrx refuses quickly."""

MAX_ELEMENTS = 4096
MAX_CHAINS = 256
MAX_SNAPSHOTS = 65_536
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_DICTIONARY_ENTRIES = 2**27  # atoms × elements that an estimator may hold
MAX_TEXT_BYTES = 64 * 2**20  # a graph, a CSV table or SigMF metadata
