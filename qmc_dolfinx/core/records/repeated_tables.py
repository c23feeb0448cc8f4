"""The tables that a study may give several times, as [[name]]. Stored settings list them."""

REPEATED_TABLES = (
    "boundary",
    "functional",
    "parameter",
    "data",
    "source",
    "observation",
    "darcy.boundary",
    "darcy.well",
)
