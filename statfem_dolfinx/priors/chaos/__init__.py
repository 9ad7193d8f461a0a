"""Polynomial chaos priors.

`prior` projects a PDE's solution on Hermite polynomials, which `source` holds as the field's random
variables. They are not Gaussian, so `evidence` corrects the evidence that conditioning finds.
"""
