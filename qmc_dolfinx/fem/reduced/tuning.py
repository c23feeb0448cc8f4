"""The tuned constants of the reduced model's training.

Full solves correct the reduced model, so these decide how fast a run is and not whether its
interval holds. tests/fem/reduced/ checks the accuracy that they reach. Judge a change by the
times in benchmarks/engines.py and benchmarks/time_to_accuracy.py.
"""

# --- Full solves: training.py, snapshots.py -------------------------------------------------------

# Training goes in rounds with so many solves in all. A round about triples the last one's work, so
# the rounds that were too small cost half of the last at most.
ROUNDS = (48, 128, 384)
FEWEST_SOLVES = ROUNDS[0]
MOST_SOLVES = ROUNDS[-1]
# A round must cut the model's error by this factor, or no further round is tried.
LEAST_GAIN = 1.5
# One pair of solves in so many is held out of the basis, to measure the model's error.
HELD_OUT = 4
# Adjoints of each solve. With more functionals than this, the solves take them in turn.
ADJOINTS = 3
# Unbounded inputs are trained on up to this many times their standard deviation.
WIDEST_SPREAD = 1.8

# --- The model's size: training.py, projection.py -------------------------------------------------

# Beyond these, a reduced sample costs about as much as a full one on a small mesh.
MOST_VECTORS = 96
MOST_INTERPOLATED = 160
# The first round's 36 training solves support no more vectors than this. SUPG needs its adjoints.
FIRST_VECTORS = 36
FIRST_STABILIZED_VECTORS = 64
# The sizes that are tried, both for the basis and for the interpolation
SIZES = (1, 2, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160)
# A rougher model keeps this share of the vectors and coefficients, and must cost less than it too.
ROUGHER = 0.4
# The most vectors that are reserved for the functionals' mean adjoints
MEAN_ADJOINTS = 8
# The fewest samples of the correction, and the share of the half-width that it may take
FEWEST_CORRECTIONS = 16
CORRECTIONS_SHARE = 0.6
# The held-out error is multiplied by this, since few samples are held out and errors are skewed.
CAUTION = 2.5
# A model that misses the whole standard deviation is charged so many full solves. That keeps a
# loose tolerance from choosing a model which explains nothing.
SOLVES_OF_A_MISS = 100
# Outputs are clipped at so many times their range in training, beyond either end of that range.
BOUNDED_MARGIN = 3
UNBOUNDED_MARGIN = 30

# --- Empirical interpolation: interpolation.py ----------------------------------------------------

# The weight of an error that is odd in y, which cancels between the pairs ±y of a correction
ODD_WEIGHT = 0.05
# Candidates from each group of coefficients, for up to four groups; more groups share as many.
POOL = 768
# Snapshots whose solutions and adjoints measure how much a coefficient matters
PROBED_SNAPSHOTS = 12
