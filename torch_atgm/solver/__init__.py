"""How candidates are found: starts, descent, growth and Frank-Wolfe."""
