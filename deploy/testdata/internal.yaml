# Keeps the test's containers, and their questions to DNS, on a network of their own.
x-inside: &inside
  dns: 127.0.0.1
  dns_search: .

services:
  n1: *inside
  n2: *inside
  n3: *inside
  admin: *inside

networks:
  default:
    internal: true
