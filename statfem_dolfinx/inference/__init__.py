"""Conditioning and fitting. It knows nothing of files, nor which kind of prior it has.

`model` copies the arguments of a call and discretises them. A route in `gaussian` conditions that
model at given hyperparameters, and `posterior` hands the result to the user. `fitting` searches for
the hyperparameters, `sampling` draws them or the inputs, and `diagnostics` tests a result against
its readings. `result` is what all results have in common.
"""
