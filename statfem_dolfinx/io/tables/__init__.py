"""From a table, as a laboratory saved it, to arrays."""
