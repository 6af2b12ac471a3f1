"""Several methods over a swept value, as the figure and the table of a paper."""
