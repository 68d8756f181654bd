"""From records to a unit-by-period grid, for the methods that predict from donors."""
