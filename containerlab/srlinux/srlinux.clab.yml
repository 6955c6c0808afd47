# Written by `dsdn lab export`. Each router has an agent and a solver as sidecars, and a host.
# The SR Linux nodes have not been run. They need Nokia's licence:
# the free chassis types forward at most 1,000 packets a second and have no MPLS.
name: srlinux
topology:
  groups:
    srlinux:
      kind: nokia_srlinux
      image: ${SRLINUX_IMAGE:=ghcr.io/nokia/srlinux:25.3}
      type: ixr-6e
      license: ${SRLINUX_LICENSE:=license.key}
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
      group: srlinux
      startup-config: r1/srlinux.cli
    r1-agent:
      group: agent
      network-mode: container:r1
      binds:
      - r1/agent.yaml:/etc/dsdn/agent.yaml:ro
      - private/tls/r1:/etc/dsdn/tls:ro
      - private/run/r1:/run/dsdn
      pid-mode: container:clab-srlinux-r1
      stages:
        create:
          wait-for:
          - node: r1
            stage: configure
      privileged: true
      user: '0'
      entrypoint: nsenter --net=/proc/1/root/run/netns/srbase-default setpriv --reuid 65532 --regid dsdn --clear-groups start-agent
      cmd: --config /etc/dsdn/agent.yaml
    r1-solver:
      group: solver
      network-mode: container:r1
      binds:
      - private/run/r1:/run/dsdn
    r1-host:
      group: host
      exec:
      - ip link set eth1 mtu 1500
      - ip address add 10.0.1.2/24 dev eth1
      - ip address add fd5d:0:0:1::2/64 dev eth1 nodad
      - ip route add 10.0.0.0/8 via 10.0.1.1
      - ip route add fd5d::/16 via fd5d:0:0:1::1
    r2:
      group: srlinux
      startup-config: r2/srlinux.cli
    r2-agent:
      group: agent
      network-mode: container:r2
      binds:
      - r2/agent.yaml:/etc/dsdn/agent.yaml:ro
      - private/tls/r2:/etc/dsdn/tls:ro
      - private/run/r2:/run/dsdn
      pid-mode: container:clab-srlinux-r2
      stages:
        create:
          wait-for:
          - node: r2
            stage: configure
      privileged: true
      user: '0'
      entrypoint: nsenter --net=/proc/1/root/run/netns/srbase-default setpriv --reuid 65532 --regid dsdn --clear-groups start-agent
      cmd: --config /etc/dsdn/agent.yaml
    r2-solver:
      group: solver
      network-mode: container:r2
      binds:
      - private/run/r2:/run/dsdn
    r2-host:
      group: host
      exec:
      - ip link set eth1 mtu 1500
      - ip address add 10.0.2.2/24 dev eth1
      - ip address add fd5d:0:0:2::2/64 dev eth1 nodad
      - ip route add 10.0.0.0/8 via 10.0.2.1
      - ip route add fd5d::/16 via fd5d:0:0:2::1
    r3:
      group: srlinux
      startup-config: r3/srlinux.cli
    r3-agent:
      group: agent
      network-mode: container:r3
      binds:
      - r3/agent.yaml:/etc/dsdn/agent.yaml:ro
      - private/tls/r3:/etc/dsdn/tls:ro
      - private/run/r3:/run/dsdn
      pid-mode: container:clab-srlinux-r3
      stages:
        create:
          wait-for:
          - node: r3
            stage: configure
      privileged: true
      user: '0'
      entrypoint: nsenter --net=/proc/1/root/run/netns/srbase-default setpriv --reuid 65532 --regid dsdn --clear-groups start-agent
      cmd: --config /etc/dsdn/agent.yaml
    r3-solver:
      group: solver
      network-mode: container:r3
      binds:
      - private/run/r3:/run/dsdn
    r3-host:
      group: host
      exec:
      - ip link set eth1 mtu 1500
      - ip address add 10.0.3.2/24 dev eth1
      - ip address add fd5d:0:0:3::2/64 dev eth1 nodad
      - ip route add 10.0.0.0/8 via 10.0.3.1
      - ip route add fd5d::/16 via fd5d:0:0:3::1
  links:
  - endpoints:
    - r1:e1-1
    - r2:e1-1
    mtu: 9014
    vars:
      capacity_bps: 10000000000
      metric: 10
      delay_ms: 1.0
  - endpoints:
    - r2:e1-2
    - r3:e1-1
    mtu: 9014
    vars:
      capacity_bps: 10000000000
      metric: 10
      delay_ms: 1.0
  - endpoints:
    - r1:e1-2
    - r3:e1-2
    mtu: 9014
    vars:
      capacity_bps: 10000000000
      metric: 30
      delay_ms: 1.0
  - endpoints:
    - r1:e1-3
    - r1-host:eth1
    mtu: 1514
  - endpoints:
    - r2:e1-3
    - r2-host:eth1
    mtu: 1514
  - endpoints:
    - r3:e1-3
    - r3-host:eth1
    mtu: 1514
