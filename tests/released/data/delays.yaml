version: 1
failover_ms:
- 1.0
detect_ms:
- 2.0
- 3.0
- 5.0
adjacency_ms:
- 100.0
- 150.0
- 200.0
hop_ms:
- 0.5
- 4.0
repair_ms:
- 5.0
- 8.0
- 12.0
compute_ms: null
program_ms:
- 8.0
- 12.0
- 16.0
igp_ms:
- 120.0
central:
  propagate: 20.0
  compute: 0.74
  program: 500.0
