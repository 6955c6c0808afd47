# Nokia SR Linux, from public documents. It has run only against a stand-in: docs/platforms.md.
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
  kernel_names:
    - {match: 'ethernet-(\d+)/(\d+)', name: 'e\1-\2.0'}
    - {match: 'ethernet-(\d+)/(\d+)/(\d+)', name: 'e\1-\2-\3.0'}
    - {match: 'lag(\d+)', name: 'lag\1.0'}
  subinterfaces: true
  kernel_routing: false
  label_entries: openconfig

agent:
  ignore_interfaces: [mgmt*]
  # No document gives the depth, so this is a cautious guess. `dsdn preflight` tries it.
  labels: {max_depth: 6}
  # Neither next-hop counters nor labelled packets from the kernel are documented.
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
  openconfig: set / system management openconfig admin-state enable
  instance: set / network-instance {instance} type ip-vrf
  mpls: "# MPLS needs a licensed chassis type, such as ixr-6e or ixr-10e"
  labels: |
    # MPLS needs a licensed chassis type, such as ixr-6e or ixr-10e
    set / system mpls label-ranges static dsdn start-label {first} end-label {last}
    set / network-instance default mpls static-label-block dsdn
