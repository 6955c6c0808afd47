# Arista EOS and cEOS. It is held to the YANG models of 4.36.1F, and has run on no router: docs/platforms.md.
gnmi: 127.0.0.1:6030
gribi: 127.0.0.1:9340
username: admin
lab_password: admin

profile:
  encoding: JSON_IETF
  default_instance: default
  skip_paths: [mpls-mtu, programmed-index]
  # Hardware has et1 and et1_1. containerlab's cEOS has eth1 and eth1_1.
  kernel_names:
    - {match: 'Ethernet(\d+)', name: 'et\1'}
    - {match: 'Ethernet(\d+)', name: 'eth\1'}
    - {match: 'Ethernet(\d+)/(\d+)', name: 'et\1_\2'}
    - {match: 'Ethernet(\d+)/(\d+)', name: 'eth\1_\2'}
    - {match: 'Ethernet(\d+)/(\d+)/(\d+)', name: 'et\1_\2_\3'}
    - {match: 'Port-Channel(\d+)', name: 'po\1'}
    - {match: 'Vlan(\d+)', name: 'vlan\1'}
  acks_unreferenced: false
  kernel_routing: false
  bfd: openconfig
  label_entries: eos-cli
  payload_type: auto
  last_label: 99999

agent:
  ignore_interfaces: [Management*]
  # No document gives the depth, so this is a cautious guess. `dsdn preflight` tries it.
  labels: {max_depth: 6}
  # Nothing ties a next hop's counters to its gRIBI index, and the kernel may not send labelled packets.
  demand: {counters: false}
  probes: {enabled: false}

setup:
  gnmi: |
    management api gnmi
       transport grpc default
  login: username {username} privilege 15 role network-admin secret PASSWORD
  gribi: |
    service routing protocols model multi-agent
    management api gribi
       transport grpc default
  ipv4: ip routing
  ipv6: ipv6 unicast-routing
  fib_acks: hardware fec programmed all
  instance: |
    vrf instance {instance}
    ip routing vrf {instance}
    ipv6 unicast-routing vrf {instance}
  ipv6_neighbor: ipv6 neighbor {address} {interface} {mac}
  ipv4_neighbor: arp {address} {mac} arpa
  mtu: |
    interface {interface}
       mtu 9000
  mpls: mpls ip
  labels: |
    mpls ip
    mpls label range static {first} {count}
  counters: |
    management api models
       provider aft
          ipv4-unicast
          ipv6-unicast
