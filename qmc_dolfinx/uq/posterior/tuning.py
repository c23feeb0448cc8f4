"""The tuned constants of the posterior.

The weights keep an estimate right whatever these are, unless a part of the posterior is never
found. Judge them by the coverage in tests/uq/posterior/, and their cost by benchmarks/posterior.py.
"""

# --- Fitting the measurements: fitting.py ---------------------------------------------------------

MOST_ITERATIONS = 40
# A fit ends once a step would lower half the sum of squares by less than this.
SETTLED = 0.01
# No step moves a score by more than this, since a linearisation says little beyond.
LONGEST_STEP = 2.0
# Scores stay within this, since y cannot tell larger ones apart.
LARGEST_SCORE = 7.5

# --- The map: component.py, proposal.py -----------------------------------------------------------

# A direction is informed if a unit step in it changes the residuals by this much, and stiff from
# the second number on. Only the stiff ones are fitted anew for each sample.
INFORMED = 0.1
STIFF = 1.5
# The informed scores follow Student's law, which bounds the weights. With so many degrees of
# freedom for each direction, and at least the second number, that wastes under a tenth of the
# samples.
FREEDOM_PER_DIRECTION = 2
LEAST_FREEDOM = 6
# A sample whose weight is sure to be below e to this power times the mean is not solved.
NEGLIGIBLE = -30.0
# The lengths of the tempering's moves, in turn. They range widely since none is tuned to a problem.
MOVES = 0.7, 0.25, 0.08

# --- Limits: limits.py ----------------------------------------------------------------------------

# All stand-ins are updated at once, so limits on nearly one prediction overshoot together. Steps of
# this share keep them from swinging, and so many sweeps settle them to better than a percent.
DAMPING = 0.25
SWEEPS = 60

# --- The search: search.py ------------------------------------------------------------------------

# The fits from random starts. There are as many as these nominal seconds allow, within the bounds.
# A mode that a fifth of the starts lead to is missed by the fewest once in a hundred runs.
WITNESS_SECONDS = 20.0
WITNESSES = 20, 64
# A witness is not covered if it would weigh so many times more than the pilot's heaviest sample.
UNCOVERED = 10.0
# The same for a fit in a rare event. While it has no component, the interval allows only for its
# chance under the prior, so this is the factor by which that allowance may fall short.
UNCOVERED_EVENT = 2.0
# An event is fitted from within below this probability. Above it, a pilot has 25 samples in it.
RARE = 0.1
MOST_COMPONENTS = 8
# Every component keeps at least this share of an even one, as a pilot may misjudge it.
LEAST_SHARE = 0.1
# A pilot has so many tasks, of so many samples each. That tells an effective share to about a
# fifth.
PILOT_TASKS = 16
PILOT_POINTS = 16
# The ways to fit the stiff scores, from the cheapest on. Each has its Gauss–Newton steps, which are
# True where they take fresh slopes. The first must be empty, as a new proposal's `rule` is.
FITS = (), (False, False), (False, True, False), (False, True, False, True, False)
# A map with this effective share is good enough. Below the second, it is tempered in so many steps.
GOOD_SHARE = 0.4
POOR_SHARE = 0.1
TEMPERATURES = 8, 32, 128
# The map's mean and spread are adapted so many times, with so many effective samples for each
# number that is fitted. Fewer would fit noise.
ADAPTATIONS = 2
AMPLE_SHARE = 0.75  # from which adapting gains too little to pay for its pilot
SAMPLES_PER_NUMBER = 2
# Residuals that stray no more than this from a linearisation are linear.
LINEAR = 1e-4
# The chance that measurements which agree with the model are called unexplained
FALSE_ALARM = 1e-3

# --- The estimate: conditioning.py ---------------------------------------------------------------

# An estimate with uneven weights is not trusted on fewer effective samples than this.
FEWEST_EFFECTIVE = 30
# The samples that show the prior beside the posterior, as points and shifts
PRIOR_SAMPLES = 16, 8

# --- A sample's counterpart on a better mesh: fitting.py ------------------------------------------
# Judge these by benchmarks/mesh_check.py.

# The most iterations, and the longest step of one in deviations of the prior
MATCHES = 10
LONGEST_MATCH = 1.5
# They end at a step of so many deviations of the posterior, far below what a check warns of.
MATCHED = 0.03
