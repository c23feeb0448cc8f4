"""What both halves lean on: the model seam, lattices, ranks, tables, errors and files."""
