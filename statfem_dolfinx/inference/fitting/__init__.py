"""Learning the free numbers, by maximising the evidence.

`axes` gives each `Free` a range, a coordinate and starts that do not depend on units. `objective`
is the log posterior in those coordinates, and climbs it. `search` climbs from the promising starts,
and `fit` conditions at the highest peak. `doubt` says whether that peak is sharp.

On the sparse route `newton` climbs in a `trust_region`, with far fewer evaluations. `pace` moves
the progress bar.
"""
