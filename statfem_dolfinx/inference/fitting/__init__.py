"""Learning the free numbers, by maximising the evidence.

`axes` gives each `Free` a range, a coordinate and starts that do not depend on units. `objective`
is the log posterior in those coordinates, and climbs it. `search` climbs from the promising starts,
and `fit` conditions at the highest peak.
"""
