"""The statistical model y = H(ρu + d + Tβ) + e, before any algebra.

`declaration` checks and copies what the user passed. `discrete` turns that into laws and linear
maps to the sensors, with `trend` for T. After that nothing of the user's is read again.
"""
