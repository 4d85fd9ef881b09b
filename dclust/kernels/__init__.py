"""The inner loops of dclust, compiled by numba: arrays go in, and arrays are filled.

A kernel releases the GIL, allocates nothing and checks no index, so its caller passes valid input, room for
the results, and scratch arrays. Rows come as `numeric`, in which NaN is a missing value, and `codes`, the
categorical columns, in which -1 is. Empty `weights` mean that every row weighs 1, and label -1 means that a
row is in no cluster.

`jit` compiles, by `compiler` and into `disk_cache`, and `ahead` does that on the other cores. `simd` gives
explicit vectors. The search for the nearest center is in `distances`, `frame`, `bounds`, `byte_search` and
the `screen` and `assign` modules. `fixed_point`, `superaccumulator` and `binned_sums` serve
`engine.accumulators`. Most other modules serve one method. The folder is flat, because `jit` finds a module's
source by its bare name.
"""
