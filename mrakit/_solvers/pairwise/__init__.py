"""Find the rows' shifts from how pairs of rows match: the graph of pairs, and its solvers."""
