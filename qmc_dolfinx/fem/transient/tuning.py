"""The tuned constants of the integration in time.

They decide its cost, which benchmarks/transient.py measures. Its error is measured anew by each
error budget, and tests/fem/transient/ compares it with a plain stepper.
"""

# The shift σ is this number over the last time. Diffusion needs the fewest vectors near 15, and
# sharp fronts near 100.
SHIFT = 36.0
# The small system is first solved with so many vectors. Each carries a front forward by about 1 /
# σ, so with fewer than SHIFT − 3.3 √SHIFT a late arrival could be missed by two spaces that agree.
FIRST_VECTORS = 20
# Each load starts a chain of vectors of its own, and the first space has that many for up to so
# many loads. More loads are parts of one moving source, which starts anew all along its way.
MOST_CHAINS = 3
# The space then grows by this share or by this number, whichever is more. A share keeps a slow
# convergence from looking like the end of it.
GROWTH = 0.15
LEAST_GROWTH = 3
# Beyond this, the small system costs more than plain steps would. A sample then fails if its error
# is still above the second number, relative to its curve.
MOST_VECTORS = 1200
WORST_ERROR = 1e-2
# If u is so many times larger in one space than in the other, one of them has exploded.
EXPLOSION = 2.0
# A curve's error is relative to its peak, or to this share of u's typical size if that is more.
# Otherwise a well that the plume misses would need all digits of its rounding noise.
FAINT = 1e-3

# The first steps divide the whole time so often. That resolves a front at a Péclet number of 100.
FIRST_STEPS = 16
# After a jump in the data, so many steps grow fourfold each, since u changes on all scales there.
GRADED_STEPS = 4
# No step is halved below this share of the whole time, and none once there are so many.
SHORTEST_STEP = 1e-9
MOST_STEPS = 50_000
# Nor once the steps times the square of the vectors pass this, at which a sample takes a minute.
MOST_WORK = 2e9
# Below this tolerance, more vectors and steps would only chase the rounding.
ROUNDING = 1e-10
# Data in which space and time do not separate start with so many steps, and are looked at in so
# many places. They are fitted with at most so many loads.
MOVING_STEPS = 64
MOVING_PLACES = 4096
MOST_MOVING_STEPS = 512
MOST_LOADS = 200
# Where the time of a pulse depends on the place, steps end at its times in so many places. One
# would do to notice it, and the steps are then halved for the others.
TIMED_PLACES = 4
# Up to so many signals, a load for each costs little.
FEW_SIGNALS = 32

# The curves are reported at so many even intervals.
CURVE_INTERVALS = 100
