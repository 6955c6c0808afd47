version: 1
name: triangle
routers:
  - {name: r1}
  - {name: r2}
  - {name: r3}
links:
  - {source: r1, target: r2, capacity: 10G, metric: 10, delay_ms: 1.0}
  - {source: r2, target: r3, capacity: 10G, metric: 10, delay_ms: 1.0}
  - {source: r1, target: r3, capacity: 10G, metric: 30, delay_ms: 1.0}
demands:  # source, target, rate, class
  - [r1, r3, 12G]
