"""Linear assignment: exact solvers, their autograd function, and the soft counterpart."""
