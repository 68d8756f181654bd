"""Speed and accuracy measurements; see docs/benchmarks.md."""
