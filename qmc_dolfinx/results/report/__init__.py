"""Pages, pictures and exports for people to look at."""
