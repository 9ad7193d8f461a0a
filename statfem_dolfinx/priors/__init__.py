"""From UFL forms to a `Field`. Knows nothing of sensors."""
