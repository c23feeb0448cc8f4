"""Study files, result files and reports."""
