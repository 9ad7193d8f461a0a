"""A time loop, reduced to a small dense model that is exact if its bases are complete.

Its random inputs get `coordinates`. `reduction` keeps the deviations of its state in a basis, which
`truncation` chooses after each step, and `sight` is what the sensors read of them. A `stream` takes
one step with all of these, and `absorbing` conditions it on readings. A `sweep` runs each
experiment from end to end, and records it as a `course`.
"""
