"""Private. The estimation core: arrays in, arrays out, and never a true value.

Every array leads with the replication axis R. A variable is ``(R, n)``; a design matrix is ``(R, k, n)``,
one term per row, so that sums over observations run over contiguous memory. One data set is a batch of one.
A replication's result never depends on the others in its batch.
"""
