"""What hides from an `Equation` whether it is in blocks: its `assemblers` and its `conditions`."""
