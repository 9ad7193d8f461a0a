"""Abaqus and CalculiX input files.

`cards` cuts the text into keywords, `read` sorts them into `parts` and sets, and `assembly` joins
those into one mesh. meshio lacks common types such as CPE3, and keeps only the last part's nodes.
"""
