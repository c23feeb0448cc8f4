"""The paper's tables, computed and set beside the printed ones."""
