"""The lab of namespaces, its export to containerlab, and the benchmarks."""
