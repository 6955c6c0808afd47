# Nokia SR Linux. It is held to the YANG models of 25.3.1, and has run on no router: docs/platforms.md.
# The agent runs in the namespace srbase-default, where `setup` puts a server of its own on loopback.
gnmi: 127.0.0.1:57402
gribi: 127.0.0.1:57402
username: admin
lab_password: NokiaSrl1!

profile:
  encoding: JSON_IETF
  # A path with no origin belongs to the native model.
  origin: openconfig
  default_instance: default
  # Neither MTU of OpenConfig is the room for labels here.
  skip_paths: [mtu, ip-mtu, negotiated-port-speed, vlan-addresses]
  kernel_names:
    - {match: 'ethernet-(\d+)/(\d+)', name: 'e\1-\2.0'}
    - {match: 'ethernet-(\d+)/(\d+)/(\d+)', name: 'e\1-\2-\3.0'}
    - {match: 'lag(\d+)', name: 'lag\1.0'}
  subinterfaces: true
  kernel_routing: false
  bfd: srlinux
  label_entries: srlinux

agent:
  ignore_interfaces: [mgmt*]
  # No document gives the depth, so this is a cautious guess. `dsdn preflight` tries it.
  labels: {max_depth: 6}
  # Next-hop counters depend on the chassis, and the kernel may not send labelled packets.
  demand: {counters: false}
  probes: {enabled: false}

setup:
  gnmi: &server |
    set / system grpc-server dsdn network-instance default
    set / system grpc-server dsdn source-address [ 127.0.0.1 ]
    set / system grpc-server dsdn port 57402
    set / system grpc-server dsdn services [ gnmi gribi ]
    set / system grpc-server dsdn admin-state enable
  gribi: *server
  login: set / system aaa authentication admin-user password PASSWORD
  rate_limit: set / system grpc-server dsdn rate-limit 65000
  # OpenConfig can be enabled only where LLDP is configured.
  openconfig: |
    set / system lldp
    set / system management openconfig admin-state enable
  instance: set / network-instance {instance} type ip-vrf
  ipv6_neighbor: >-
    set / interface {interface} subinterface 0 ipv6 neighbor-discovery neighbor {address} link-layer-address {mac}
  ipv4_neighbor: set / interface {interface} subinterface 0 ipv4 arp neighbor {address} link-layer-address {mac}
  # The port's MTU includes the Ethernet header.
  mtu: |
    set / interface {interface} mtu 9014
    set / interface {interface} subinterface 0 ip-mtu 9000
    set / interface {interface} subinterface 0 mpls-mtu 9000
  mpls: "# MPLS needs a licensed chassis type, such as ixr-6e or ixr-10e"
  labels: |
    # MPLS needs a licensed chassis type, such as ixr-6e or ixr-10e
    set / system mpls label-ranges static dsdn start-label {first} end-label {last}
    set / system mpls label-ranges static dsdn shared false
    set / network-instance default mpls static-label-block dsdn
