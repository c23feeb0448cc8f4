"""The tuned constants of the hierarchy, the marking and the first mesh.

Judge a change by benchmarks/layers.py for the time, and by benchmarks/false_claims.py for the
errors. A change alters the meshes, and so the bits of every run with `total_tol`. The constants of
the error bounds stand beside their formulas, in residual.py and unresolved.py.
"""

# --- The first mesh: first_mesh.py, hierarchy.py --------------------------------------------------

# By dimension: the most cells a side with which a box starts, and the fewest cells of any mesh.
# Coarser meshes only add levels whose residuals mean nothing.
COARSEST_BOX = {2: 12, 3: 5}
FEWEST_CELLS = {2: 64, 3: 160}
# Correlation lengths this unequal make strata, which get flat cells. Cells flatter than the second
# number would resolve everything else too badly.
STRATIFIED = 8.0
FLATTEST = 64.0
# The degree chosen is 2, unless its residual's solve of degree 3 takes more nominal seconds.
DEAR_SOLVE = 10.0
# A patch of up to so many rough simplices, by their dimension, is a spot and is refined at once. A
# larger one follows a curve or a surface, which subdivided quadrature and the residual handle.
SPOT = {1: 8, 2: 24, 3: 150}
# Spots are refined down to these shares of the domain's size. A jump never becomes smooth.
SMALLEST = 1e-8
SMALLEST_AT_JUMP = 1e-5
# Cells at point sources and wells start at this share of the domain's size, and halve each level.
AT_POINTS = 2e-3
# They are at most this share of the distance to a point functional, which so lies outside them.
BESIDE_POINTS = 0.25
# A wall that turns by more degrees than this has a crease. A polygon for a circle turns by less.
CREASE_DEGREES = 25
# The cheap mesh keeps the strips of walls whose error is at least this share of the worst wall's.
# It is used if it saves the second factor in cells.
IMPORTANT_WALL = 0.2
LEAST_SAVING = 1.3

# --- A level's error: hierarchy.py ----------------------------------------------------------------

# Samples for the first level's residual, and for every level where parameters move the data
FIRST_SAMPLES = 4
MOVING_SAMPLES = 12
# Later levels take more samples the more the last ones disagreed on which cells matter. The
# disagreement is the sum of each vertex's largest indicator, over the sum of their means.
DISAGREEMENTS = (1 + 1e-6, 1.15, 1.9)
SAMPLE_COUNTS = (1, 2, 4, 6)
# The error is this factor times the difference between two degrees, since the higher has one too.
SAFETY = 1.5
# It is at least this share of the sum of its parts' sizes, since parts may cancel by chance.
CANCELLING = 0.1
# On fewer cells the error may still fall faster than theory says, so no size is projected from it.
EXTRAPOLATED_FROM = 20_000

# --- Meshes within a given time, for the mesh check: hierarchy.py, ancestor.py --------------------
# Judge these by benchmarks/mesh_check.py.

# Nominal seconds, as a constant and a part for each entry of the higher degree's element matrices:
# those of setting up a level, where an entry costs half as much in 3D, and those of one adjoint in
# a steady and in a transient problem.
SET_UP = 0.15, 2.5e-6
ADJOINTS = (0.005, 1.2e-7), (0.08, 7e-7)
# The share of the time that the first level may take with degree 2. It is large, since one such
# level usually settles what three of degree 1 do not.
FIRST_SHARE = 0.55
# A level takes only so many samples if more would take this share of the time.
QUICK_SAMPLES = 2
SAMPLES_SHARE = 0.2
# By dimension, the most cells of a rectangle or a box from which such meshes start
QUICK_CELLS = {2: 400, 3: 400}
# It takes the place of AT_POINTS. In 3D each halving at a point adds hundreds of cells.
QUICK_AT_POINTS = {2: 6e-3, 3: 3e-2}

# --- Marking: marking.py, hierarchy.py ------------------------------------------------------------

# The factor by which a level aims to cut the error, and the bounds on its growth in cells. Smaller
# steps make more levels to set up, and larger ones overshoot the tolerance.
GAIN = 5.0
LEAST_GROWTH = 1.25
MOST_GROWTH = 3.0
# The most that one level halves a cell's size, since the indicator says little of finer scales
MOST_HALVINGS = 3
# A level that keeps this share of the last one's error has stalled.
STALLED = 0.6
