"""Tests of a conditioned model against its readings, and decisions that follow from it.

`conflict`, `at_sensors` and `leave_one_out` each take a `Conditioning`, so they serve both routes.
`ranking` compares finished results by their evidence, and `design` places further sensors.
"""
