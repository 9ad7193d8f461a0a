"""From what a file holds to arrays that DOLFINx accepts, all on one rank.

`serial.serial_mesh` runs the steps. `cells` chooses the cells, `nodes` merges and renumbers their
nodes, and `inner_nodes` completes curved cells. `members` finds each group's entities, `groups`
turns those into tags, and `names` keeps groups of one name apart.
"""
