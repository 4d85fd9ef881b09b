"""A consensus joins many partitions of the same rows into one."""
