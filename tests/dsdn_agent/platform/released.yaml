# What the code of 12ccb9e, the first release, asked of the vendors' routers.
subscribed:
- interfaces/interface[name=*]/state/oper-status
- interfaces/interface[name=*]/state/admin-status
- interfaces/interface[name=*]/state/mtu
- interfaces/interface[name=*]/state/ifindex
- interfaces/interface[name=*]/state/type
- interfaces/interface[name=*]/ethernet/state/port-speed
- interfaces/interface[name=*]/ethernet/state/negotiated-port-speed
- interfaces/interface[name=*]/ethernet/state/mac-address
- interfaces/interface[name=*]/aggregation/state/lag-speed
- interfaces/interface[name=*]/subinterfaces/subinterface[index=*]/ipv4/addresses/address[ip=*]/state/prefix-length
- interfaces/interface[name=*]/subinterfaces/subinterface[index=*]/ipv6/addresses/address[ip=*]/state/prefix-length
- interfaces/interface[name=*]/state/counters/in-octets
- interfaces/interface[name=*]/state/counters/out-octets
static_label:
  eos:
    network-instances/network-instance[name=default]/mpls/lsps/static-lsps/static-lsp[name=dsdn-50000]:
      name: dsdn-50000
      config:
        name: dsdn-50000
      egress:
        config:
          incoming-label: 50000
          push-label: IMPLICIT_NULL
          next-hop: fe80::2
          interface: Ethernet1
  srlinux:
    network-instances/network-instance[name=default]/mpls/lsps/static-lsps/static-lsp[name=dsdn-50000]:
      name: dsdn-50000
      config:
        name: dsdn-50000
      egress:
        config:
          incoming-label: 50000
          push-label: IMPLICIT_NULL
          next-hop: fe80::2
          interface: ethernet-1/1
          subinterface: 0
srlinux_startup:
- '# From Nokia''s and OpenConfig''s documents. It has not been run on SR Linux.'
- set / network-instance default type default
- set / system management openconfig admin-state enable
- set / system grpc-server dsdn network-instance default
- set / system grpc-server dsdn source-address [ 127.0.0.1 ]
- set / system grpc-server dsdn port 57402
- set / system grpc-server dsdn services [ gnmi gribi ]
- set / system grpc-server dsdn admin-state enable
- set / system grpc-server dsdn rate-limit 65000
- '# MPLS needs a licensed chassis type, such as ixr-6e or ixr-10e'
- set / system mpls label-ranges static dsdn start-label 50000 end-label 99999
- set / network-instance default mpls static-label-block dsdn
- set / acl acl-filter cpm type ipv6 entry 471 match ipv6 next-header udp
- set / acl acl-filter cpm type ipv6 entry 471 match transport destination-port operator eq value 9350
- set / acl acl-filter cpm type ipv6 entry 471 action accept
- set / acl acl-filter cpm type ipv6 entry 472 match ipv6 next-header tcp
- set / acl acl-filter cpm type ipv6 entry 472 match transport destination-port operator eq value 9350
- set / acl acl-filter cpm type ipv6 entry 472 action accept
- set / acl acl-filter cpm type ipv6 entry 473 match ipv6 next-header tcp
- set / acl acl-filter cpm type ipv6 entry 473 match transport source-port operator eq value 9350
- set / acl acl-filter cpm type ipv6 entry 473 action accept
- set / interface system0 admin-state enable
- set / interface system0 subinterface 0 ipv4 admin-state enable
- set / interface system0 subinterface 0 ipv6 admin-state enable
- set / interface system0 subinterface 0 ipv4 address 10.255.0.1/32
- set / interface system0 subinterface 0 ipv6 address fd5d:ffff::1/128
- set / network-instance default interface system0.0
- set / interface ethernet-1/1 admin-state enable
- set / interface ethernet-1/1 subinterface 0 ipv4 admin-state enable
- set / interface ethernet-1/1 subinterface 0 ipv6 admin-state enable
- set / interface ethernet-1/1 subinterface 0 ipv4 address 10.254.0.2/31
- set / network-instance default interface ethernet-1/1.0
- set / interface ethernet-1/2 admin-state enable
- set / interface ethernet-1/2 subinterface 0 ipv4 admin-state enable
- set / interface ethernet-1/2 subinterface 0 ipv6 admin-state enable
- set / interface ethernet-1/2 subinterface 0 ipv4 address 10.254.0.6/31
- set / network-instance default interface ethernet-1/2.0
- set / interface ethernet-1/3 admin-state enable
- set / interface ethernet-1/3 subinterface 0 ipv4 admin-state enable
- set / interface ethernet-1/3 subinterface 0 ipv6 admin-state enable
- set / interface ethernet-1/3 subinterface 0 ipv4 address 10.0.1.1/24
- set / interface ethernet-1/3 subinterface 0 ipv6 address fd5d:0:0:1::1/64
- set / network-instance default interface ethernet-1/3.0
- set / interface ethernet-1/1 subinterface 0 ip-mtu 9000
- set / interface ethernet-1/1 subinterface 0 ipv6 address fe80::1/64 type link-local-unicast
- set / interface ethernet-1/2 subinterface 0 ip-mtu 9000
- set / interface ethernet-1/2 subinterface 0 ipv6 address fe80::1/64 type link-local-unicast
srlinux_link_mtu: 9000
