"""Selected inversion: every variance of a Markov field for about the cost of two factorisations.

`dissection` orders the rows of a sparse symmetric matrix and groups them into fronts. `fronts` does
the dense algebra on one front, and `sweep` visits all of them. Call `inverse` for the variances of
some rows under any system, and `pencil` for the entries of a rational function of two matrices.
"""
