ignore_interfaces: [eth0]
instances: {}
