# Written by `dsdn lab export`. Each router has an agent and a solver as sidecars, and a host.
name: frr
topology:
  groups:
    linux:
      kind: linux
      image: ${DSDN_ROUTER_IMAGE:=dsdn-router}
      cmd: --config /etc/dsdn/router.yaml
      privileged: false
      cap-add:
      - NET_ADMIN
      - SYS_ADMIN
      security-opts:
      - apparmor=unconfined
      binds:
      - __clabNodeName__/router.yaml:/etc/dsdn/router.yaml:ro
      - __clabNodeName__/frr.conf:/etc/frr/frr.conf:ro
      - private/run/__clabNodeName__:/run/dsdn
      sysctls:
        net.ipv4.ip_forward: 1
        net.ipv6.conf.all.forwarding: 1
    agent:
      kind: linux
      image: ${DSDN_AGENT_IMAGE:=dsdn-agent}
      privileged: false
      binds:
      - private/run:/run/lab
      env:
        DSDN_TARGET: unix:/run/lab/r1/agent.sock unix:/run/lab/r2/agent.sock unix:/run/lab/r3/agent.sock
    solver:
      kind: linux
      image: ${DSDN_SOLVER_IMAGE:=dsdn-solver}
      privileged: false
    host:
      kind: linux
      image: ${DSDN_HOST_IMAGE:=dsdn-host}
      privileged: false
      cap-add:
      - NET_ADMIN
      labels:
        dsdn.role: traffic
  nodes:
    r1:
      group: linux
    r1-agent:
      group: agent
      network-mode: container:r1
      binds:
      - r1/agent.yaml:/etc/dsdn/agent.yaml:ro
      - private/tls/r1:/etc/dsdn/tls:ro
      - private/run/r1:/run/dsdn
    r1-solver:
      group: solver
      network-mode: container:r1
      binds:
      - private/run/r1:/run/dsdn
    r1-host:
      group: host
      exec:
      - ip address add 10.0.1.2/24 dev eth1
      - ip address add fd5d:0:0:1::2/64 dev eth1 nodad
      - ip route add 10.0.0.0/8 via 10.0.1.1
      - ip route add fd5d::/16 via fd5d:0:0:1::1
    r2:
      group: linux
    r2-agent:
      group: agent
      network-mode: container:r2
      binds:
      - r2/agent.yaml:/etc/dsdn/agent.yaml:ro
      - private/tls/r2:/etc/dsdn/tls:ro
      - private/run/r2:/run/dsdn
    r2-solver:
      group: solver
      network-mode: container:r2
      binds:
      - private/run/r2:/run/dsdn
    r2-host:
      group: host
      exec:
      - ip address add 10.0.2.2/24 dev eth1
      - ip address add fd5d:0:0:2::2/64 dev eth1 nodad
      - ip route add 10.0.0.0/8 via 10.0.2.1
      - ip route add fd5d::/16 via fd5d:0:0:2::1
    r3:
      group: linux
    r3-agent:
      group: agent
      network-mode: container:r3
      binds:
      - r3/agent.yaml:/etc/dsdn/agent.yaml:ro
      - private/tls/r3:/etc/dsdn/tls:ro
      - private/run/r3:/run/dsdn
    r3-solver:
      group: solver
      network-mode: container:r3
      binds:
      - private/run/r3:/run/dsdn
    r3-host:
      group: host
      exec:
      - ip address add 10.0.3.2/24 dev eth1
      - ip address add fd5d:0:0:3::2/64 dev eth1 nodad
      - ip route add 10.0.0.0/8 via 10.0.3.1
      - ip route add fd5d::/16 via fd5d:0:0:3::1
  links:
  - endpoints:
    - r1:eth1
    - r2:eth1
    vars:
      capacity_bps: 10000000000
      metric: 10
      delay_ms: 1.0
  - endpoints:
    - r2:eth2
    - r3:eth1
    vars:
      capacity_bps: 10000000000
      metric: 10
      delay_ms: 1.0
  - endpoints:
    - r1:eth2
    - r3:eth2
    vars:
      capacity_bps: 10000000000
      metric: 30
      delay_ms: 1.0
  - endpoints:
    - r1:eth3
    - r1-host:eth1
    mtu: 1500
  - endpoints:
    - r2:eth3
    - r2-host:eth1
    mtu: 1500
  - endpoints:
    - r3:eth3
    - r3-host:eth1
    mtu: 1500
