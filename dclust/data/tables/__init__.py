"""Tables as input: each source yields batches of cells, one survey judges them, and they become arrays."""
