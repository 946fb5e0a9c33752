"""The stated limits. Past one, nfrx refuses quickly."""

MAX_ELEMENTS = 4096
MAX_CHAINS = 256
MAX_SNAPSHOTS = 65_536
MAX_PERIOD_SAMPLES = 2**20  # of raw OFDM, in one slot
MAX_USER_TONES = 4096
MAX_WINDOW = 4096  # slots
MAX_LOOKS = 1024  # in one fit
MAX_PATHS = 32  # over several looks, unless there are more chains than this
MAX_PILOT_PATHS = 48
MAX_GRID_POINTS = 2**21
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_DICTIONARY_ENTRIES = 2**27  # of a search: atoms × elements, or grid points × chains × looks
MAX_TEXT_BYTES = 64 * 2**20  # a graph, a CSV table or SigMF metadata
MAX_BATCH_SLOTS = 64  # by then, a batch's own cost is under a tenth of its slots'
MAX_BATCH_BYTES = 2**21  # of one input or output, unless one slot is larger; it stays in the cache
