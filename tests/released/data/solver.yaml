version: 1
listen:
  address: 127.0.0.1:9400
  tls: null
threads: 3
insecure: false
log:
  level: debug
  format: text
