"""An estimate of the error of a state in the energy norm, cell by cell.

docs/adaptivity.md has the formulas.
"""
