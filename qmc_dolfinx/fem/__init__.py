"""The finite element model that users create, and the fields of one of its samples."""
