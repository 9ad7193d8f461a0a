"""From what a file holds to arrays that DOLFINx accepts, all on one rank.

`serial.serial_mesh` runs the steps: `cells` chooses and checks the cells, `nodes` merges and
renumbers their nodes, and `groups` turns the named groups into tags, which `names` then names.
"""
