"""Speed and accuracy measurements; see docs/evidence/benchmarks.md."""
