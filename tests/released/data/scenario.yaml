version: 1
events:
  - {at_s: 0, action: fail, link: [r1, r2]}
  - {at_s: 30, action: fail, router: r2, silent: true}
  - {at_s: 60, action: degrade, link: [r1, r3], to: 0.25}
  - {at_s: 90, action: demand, scale: 1.5, source: r1}
  - {at_s: 120, action: repair, link: [r1, r2]}
