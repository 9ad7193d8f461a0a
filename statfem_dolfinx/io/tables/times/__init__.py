"""From the cells that say when a row was logged to the model's times.

`columns` finds those cells and `read` converts them: numbers as they are, and timestamps through
`stamps`, which leaves the calendar to `dates` and clock changes to `zones`. `axis` then counts them
from the origin. Whatever could be read in two ways is refused.
"""
