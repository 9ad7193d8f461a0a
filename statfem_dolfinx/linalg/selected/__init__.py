"""Selected inversion: every variance of a Markov field for about the cost of two factorisations.

`dissection` orders the rows of a sparse symmetric matrix and groups them into fronts. `fronts` does
the dense algebra on one front. `inverse` sweeps over all of them, and is the one to call.
"""
