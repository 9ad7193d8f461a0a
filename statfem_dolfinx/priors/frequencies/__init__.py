"""Natural frequencies as a prior: a `Field` over the mode numbers.

`numbering` says which modes stand where, `model` computes and linearises their frequencies, and
`crossings` checks that first order holds where two modes are close.
"""
