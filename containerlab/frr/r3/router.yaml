ignore_interfaces: [eth0]
