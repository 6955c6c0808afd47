router_id: r1
state_dir: /run/dsdn-lab-3f16787b/1/agent-state
debug: unix:/run/dsdn-lab-3f16787b/1/agent.sock
router:
  gnmi: unix:/run/dsdn-lab-3f16787b/1/router.sock
  gribi: unix:/run/dsdn-lab-3f16787b/1/router.sock
te:
  solver: unix:/run/dsdn-lab-3f16787b/1/solver.sock
interfaces:
  eth1:
    metric: 10
    neighbor: 127.156.251.2:19351
  eth2:
    metric: 30
    neighbor: 127.156.251.3:19355
listen: 127.156.251.1:19350
hello:
  echo: false
probes:
  enabled: false
demand:
  static:
  - target: r3
    class: default
    bps: 12000000000
tls:
  ca: /run/dsdn-lab-3f16787b/1/tls/ca.crt
  cert: /run/dsdn-lab-3f16787b/1/tls/router.crt
  key: /run/dsdn-lab-3f16787b/1/tls/router.key
