"""The second-order finish: sequential quadratic programming on a batch of rows, in double precision."""
