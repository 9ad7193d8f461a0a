"""Polynomials and integrals in standard normal variables, for polynomial chaos.

`hermite` defines the basis. `smolyak` says where to solve the model, and turns the solutions into
coefficients in that basis. `importance` integrates a likelihood of such an expansion, for the
evidence. Every rank computes the same here, and no messages are sent.
"""
