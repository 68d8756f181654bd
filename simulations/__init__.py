"""The papers' data generators, for tests and benchmarks."""
