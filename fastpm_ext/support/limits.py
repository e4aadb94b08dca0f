"""The largest counts that are served. They lie far above real use, and turn a slip of the finger into a quick error."""

MOST_STEPS = 1_000_000
MOST_SUBSTEPS = 1_000
MOST_SUBSTEPS_IN_ALL = 10_000_000
MOST_RESAMPLING = 64
MOST_OUTPUTS = 10_000
MOST_SHELLS = 10_000
MOST_SEEDS = 1_000_000
MOST_ROWS = 100_000  # of a suite's table
MOST_RANDOMS = 1_000  # for each galaxy
MOST_SATELLITES = 100_000  # on average, in a halo of 10¹⁵ M☉/h
MOST_NODES = 2_000  # of a table of w, which every header holds
