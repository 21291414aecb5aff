"""Compiled loops: arrays in, arrays out. They know no Model.

Shapes count T samples, m channels, s states, q unknown parameters, and the n entries of a filter's
mean. A `root` is the upper Cholesky factor of a covariance. `lanes` and `drive` are explained in
`calls`, and a `spread` in `gaussian.moments`. Q and R are the process and sensor noise covariances.
"""
