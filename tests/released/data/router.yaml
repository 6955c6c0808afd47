forwarder: memory
listen: unix:/run/dsdn-lab-3f16787b/1/router.sock
state_dir: /run/dsdn-lab-3f16787b/1/router-state
interfaces:
  eth1:
    speed_bps: 10000000000
  eth2:
    speed_bps: 10000000000
  host0:
    addresses:
    - 10.0.1.1/24
    - fd5d:0:0:1::1/64
  lo:
    addresses:
    - 10.255.0.1/32
    - fd5d:ffff::1/128
instances:
  realtime:
    dscp:
    - 40
    - 41
    - 42
    - 43
    - 44
    - 45
    - 46
    - 47
    - 48
    - 49
    - 50
    - 51
    - 52
    - 53
    - 54
    - 55
    - 56
    - 57
    - 58
    - 59
    - 60
    - 61
    - 62
    - 63
    traffic_class: 5
  critical:
    dscp:
    - 24
    - 25
    - 26
    - 27
    - 28
    - 29
    - 30
    - 31
    - 32
    - 33
    - 34
    - 35
    - 36
    - 37
    - 38
    - 39
    traffic_class: 3
  assured:
    dscp:
    - 10
    - 11
    - 12
    - 13
    - 14
    - 15
    - 16
    - 17
    - 18
    - 19
    - 20
    - 21
    - 22
    - 23
    traffic_class: 2
  scavenger:
    dscp:
    - 1
    - 8
    traffic_class: 1
