"""The page, figures and exports of a stored run."""
