"""What users hand to the commands: study files and rows of parameters."""
