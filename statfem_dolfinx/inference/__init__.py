"""Conditioning, fitting and averaging. It knows nothing of files, nor which kind of prior it has.

`kinds` turns the arguments of a call into a model, of which `interfaces` says what is needed. The
usual one is `steady`: `model` copies its arguments and discretises them, a route in `gaussian`
conditions it at given hyperparameters, and `posterior` hands the result to the user. `experiments`
joins several such models, and `filtering` has the model in time.

`fitting` searches for the hyperparameters, `averaging` integrates over them, `sampling` draws them
or the inputs, and `diagnostics` tests a result against its readings. `result` is what all results
have in common.
"""
